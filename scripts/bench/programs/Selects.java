import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.util.Map;
import java.util.Scanner;

/**
 * Point selects on PostgreSQL through JDBC, one after another. It runs as many as each line of its input says, and
 * prints their rate.
 */
public final class Selects {
    private Selects() {}

    private static void run(PreparedStatement query, int count) throws SQLException {
        for (int index = 0; index < count; index++) {
            query.setInt(1, 1 + index * 7919 % 100_000);
            try (ResultSet row = query.executeQuery()) {
                while (row.next()) {
                    row.getInt(1);
                }
            }
        }
    }

    public static void main(String[] arguments) throws SQLException {
        Map<String, String> env = System.getenv();
        String url = "jdbc:postgresql://" + env.get("PGHOST") + ":" + env.get("PGPORT") + "/" + env.get("PGDATABASE")
                + "?sslmode=" + env.get("PGSSLMODE");
        try (Connection link = DriverManager.getConnection(url, env.get("PGUSER"), env.get("PGPASSWORD"))) {
            PreparedStatement query = link.prepareStatement("select abalance from pgbench_accounts where aid = ?");
            for (Scanner input = new Scanner(System.in); input.hasNextInt(); ) {
                int count = input.nextInt();
                long start = System.nanoTime();
                run(query, count);
                System.out.println(count * 1e9 / (System.nanoTime() - start));
            }
        }
    }
}
