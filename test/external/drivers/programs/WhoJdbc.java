import java.sql.*;
import java.util.Map;

/** Logs in twice, and prints the session's role each time. */
public class WhoJdbc {
  public static void main(String[] arguments) throws SQLException {
    Map<String, String> env = System.getenv();
    String url =
        "jdbc:postgresql://%s:%s/%s".formatted(env.get("PGHOST"), env.get("PGPORT"), env.get("PGDATABASE"));
    for (int time = 0; time < 2; time++) {
      try (Connection conn = DriverManager.getConnection(url, env.get("PGUSER"), env.get("PGPASSWORD"));
          ResultSet rows = conn.createStatement().executeQuery("SELECT current_user")) {
        rows.next();
        System.out.println(rows.getString(1));
      }
    }
  }
}
