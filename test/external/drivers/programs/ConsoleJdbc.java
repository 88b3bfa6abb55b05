import java.sql.*;
import java.util.*;

public class ConsoleJdbc {
  public static void main(String[] tables) throws SQLException {
    Map<String, String> env = System.getenv();
    String url =
        "jdbc:postgresql://%s:%s/%s".formatted(env.get("PGHOST"), env.get("PGPORT"), env.get("PGDATABASE"));
    Map<String, Object> seen = new HashMap<>();
    try (Connection conn = DriverManager.getConnection(url, env.get("PGUSER"), env.get("PGPASSWORD"))) {
      if (!conn.isValid(30)) throw new AssertionError("the connection is not valid");
      for (int run = 0; run < 8; run++) {
        for (String table : tables) {
          try (PreparedStatement statement = conn.prepareStatement("SHOW " + table);
              ResultSet rows = statement.executeQuery()) {
            while (rows.next()) {
              for (int column = 1; column <= rows.getMetaData().getColumnCount(); column++) {
                seen.put(table + "." + rows.getMetaData().getColumnLabel(column), rows.getObject(column));
              }
            }
          }
        }
      }
    }
    System.out.println(seen.get("POOLS.pool_size") + " " + seen.get("STATS.total_query_count"));
  }
}
