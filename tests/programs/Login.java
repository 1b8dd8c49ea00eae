import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.SQLException;
import java.util.Properties;

/** Connects to the test's database, for the other JDBC programs. */
final class Login {
    private Login() {}

    static String url(String system) {
        String place = "//" + System.getenv("DB_HOST") + ":" + System.getenv("DB_PORT") + "/" + System.getenv("DB_NAME");
        boolean hasTls = System.getenv("DB_TLS") != null;
        switch (system) {
            case "postgresql":
                return "jdbc:postgresql:" + place + "?sslmode=" + (hasTls ? "require" : "disable");
            case "mysql":
                return "jdbc:mariadb:" + place + "?trustServerCertificate=true&useSsl=" + hasTls;
            default:
                return "jdbc:sqlite:test.db";
        }
    }

    static Connection open(String system) throws SQLException {
        Properties login = new Properties();
        if (!system.equals("sqlite")) {
            login.setProperty("user", System.getenv("DB_USER"));
            login.setProperty("password", System.getenv("DB_PASSWORD"));
        }
        return DriverManager.getConnection(url(system), login);
    }
}
