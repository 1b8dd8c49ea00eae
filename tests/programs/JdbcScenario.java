import java.sql.Connection;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;

/** The driver scenario. The argument is postgresql, mysql or sqlite. */
public final class JdbcScenario {
    private JdbcScenario() {}

    private static int fetch(Statement statement) throws SQLException {
        int count = 0;
        try (ResultSet rows = statement.executeQuery("select id, name, data from item order by id")) { // SELECT
            for (; rows.next(); count++) {
                rows.getInt("id");
                rows.getString("name");
                rows.getBytes(3);
            }
        }
        return count;
    }

    public static void main(String[] arguments) throws SQLException {
        try (Connection link = Login.open(arguments[0]); Statement statement = link.createStatement()) {
            String blob = arguments[0].equals("postgresql") ? "bytea" : "blob";
            statement.execute("create table item(id integer primary key, name text, data " + blob + ")");
            link.setAutoCommit(false);
            try (PreparedStatement insert = link.prepareStatement("insert into item values (?, ?, ?)")) {
                String[] names = {"żółw", null, "c"};
                for (int index = 0; index < names.length; index++) {
                    insert.setInt(1, index + 1);
                    insert.setString(2, names[index]);
                    insert.setBytes(3, new byte[] {0, -1});
                    insert.addBatch();
                }
                insert.executeBatch(); // INSERT
            }
            link.commit(); // COMMIT
            int count = fetch(statement);
            statement.executeUpdate("delete from item");
            link.rollback();
            link.setAutoCommit(true);
            try {
                statement.execute("insert into item(id) values (1)");
            } catch (SQLException expected) {
                System.out.println(count + " rows");
            }
        }
    }
}
