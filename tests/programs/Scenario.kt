// The driver scenario. The argument is postgresql.

import java.sql.Connection
import java.sql.DriverManager
import java.sql.SQLException

fun open(): Connection {
    val env = System.getenv()
    val mode = if ("DB_TLS" in env) "require" else "disable"
    val url = "jdbc:postgresql://${env["DB_HOST"]}:${env["DB_PORT"]}/${env["DB_NAME"]}?sslmode=$mode"
    return DriverManager.getConnection(url, env["DB_USER"], env["DB_PASSWORD"])
}

fun main() {
    val link = open()
    val statement = link.createStatement()
    statement.execute("create table item(id integer primary key, name text, data bytea)")
    link.autoCommit = false
    val insert = link.prepareStatement("insert into item values (?, ?, ?)")
    listOf("żółw", null, "c").forEachIndexed { index, name ->
        insert.setInt(1, index + 1)
        insert.setString(2, name)
        insert.setBytes(3, byteArrayOf(0, -1))
        insert.addBatch()
    }
    insert.executeBatch() // INSERT
    link.commit() // COMMIT
    val result = statement.executeQuery("select id, name, data from item order by id") // SELECT
    val rows = generateSequence { if (result.next()) (1..3).map { result.getObject(it) } else null }.count()
    statement.executeUpdate("delete from item")
    link.rollback()
    link.autoCommit = true
    try {
        statement.execute("insert into item(id) values (1)")
    } catch (expected: SQLException) {
        println("$rows rows")
    }
    link.close()
}
