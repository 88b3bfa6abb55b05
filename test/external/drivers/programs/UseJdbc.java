import java.sql.*;
import java.util.*;
import java.util.concurrent.*;

public class UseJdbc {
  interface Part {
    void run(Connection conn, int me) throws SQLException;
  }

  static void expect(Object expected, Object actual) {
    if (!expected.equals(actual)) throw new AssertionError(expected + " expected, got " + actual);
  }

  static void execute(Connection conn, String sql) throws SQLException {
    try (Statement statement = conn.createStatement()) {
      statement.execute(sql);
    }
  }

  /** Past five runs of one text the driver switches to a named statement and binary results. */
  static void expectRepeatedly(Connection conn, String sql, String row) throws SQLException {
    for (int run = 0; run < 8; run++) {
      try (PreparedStatement statement = conn.prepareStatement(sql);
          ResultSet rows = statement.executeQuery()) {
        expect(true, rows.next());
        StringJoiner values = new StringJoiner(",");
        for (int column = 1; column <= rows.getMetaData().getColumnCount(); column++) {
          values.add(rows.getString(column));
        }
        expect(row, values.toString());
      }
    }
  }

  static void keepsItsSettings(Connection conn, int me) throws SQLException {
    execute(conn, "SET app.tenant = " + me);
    conn.setTransactionIsolation(Connection.TRANSACTION_REPEATABLE_READ);
    expectRepeatedly(
        conn,
        "SELECT tenant, current_setting('search_path') FROM public.notes",
        me + ",own_" + me);
    expectRepeatedly(conn, "SHOW application_name", "PostgreSQL JDBC Driver");
    expectRepeatedly(conn, "SELECT current_setting('extra_float_digits')::int > 1", "t");
    expect(Connection.TRANSACTION_REPEATABLE_READ, conn.getTransactionIsolation());
  }

  static void batchesAndFetches(Connection conn, int me) throws SQLException {
    execute(conn, "CREATE SCHEMA own_" + me + "; CREATE TABLE items (id serial, n int)");
    conn.setAutoCommit(false);
    try (PreparedStatement insert = conn.prepareStatement("INSERT INTO items (n) VALUES (?)")) {
      for (int row = 0; row < 500; row++) {
        insert.setInt(1, me);
        insert.addBatch();
      }
      insert.executeBatch();
    }
    conn.commit();
    int count = 0;
    try (Statement select = conn.createStatement()) {
      select.setFetchSize(64);
      for (ResultSet rows = select.executeQuery("SELECT n FROM items"); rows.next(); count++) {
        expect(me, rows.getInt(1));
      }
    }
    expect(500, count);
    conn.setAutoCommit(true);
  }

  /** The driver retries only if the error's routine field is RevalidateCachedQuery. */
  static void retriesAfterAMigration(Connection conn, int me) throws SQLException {
    String first = "SELECT * FROM items ORDER BY id LIMIT 1";
    expectRepeatedly(conn, first, "1," + me);
    execute(conn, "ALTER TABLE items ADD extra int DEFAULT 7");
    expectRepeatedly(conn, first, "1," + me + ",7");
    execute(conn, "DROP SCHEMA own_" + me + " CASCADE");
  }

  public static void main(String[] args) throws Exception {
    Map<String, String> env = System.getenv();
    int clients = Integer.parseInt(env.get("CLIENTS"));
    String url =
        String.format(
            "jdbc:postgresql://%s:%s/%s?currentSchema=own_",
            env.get("PGHOST"), env.get("PGPORT"), env.get("PGDATABASE"));
    List<Connection> conns = new ArrayList<>();
    for (int me = 0; me < clients; me++) {
      conns.add(DriverManager.getConnection(url + me, env.get("PGUSER"), env.get("PGPASSWORD")));
    }

    Map<String, Part> parts = new LinkedHashMap<>();
    parts.put("keeps its settings", UseJdbc::keepsItsSettings);
    parts.put("batches and fetches", UseJdbc::batchesAndFetches);
    parts.put("retries after a migration", UseJdbc::retriesAfterAMigration);
    ExecutorService threads = Executors.newFixedThreadPool(clients);
    try {
      for (Map.Entry<String, Part> part : parts.entrySet()) {
        List<Callable<Void>> work = new ArrayList<>();
        for (Connection conn : conns) {
          work.add(
              () -> {
                part.getValue().run(conn, conns.indexOf(conn));
                return null;
              });
        }
        for (Future<Void> outcome : threads.invokeAll(work)) outcome.get();
        System.out.println(part.getKey());
      }
    } finally {
      threads.shutdownNow();
    }
    for (Connection conn : conns) conn.close();
    System.out.println("done");
  }
}
