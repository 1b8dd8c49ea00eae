// The driver scenario, through Mono's SQLite provider.

using System;
using Mono.Data.Sqlite;

static class Scenario
{
    static void Main()
    {
        using (var link = new SqliteConnection("Data Source=:memory:"))
        {
            link.Open();
            Action<string> run = text => { using (var command = new SqliteCommand(text, link)) command.ExecuteNonQuery(); };
            run("create table item(id integer primary key, name text, data blob)");
            using (var transaction = link.BeginTransaction())
            using (var insert = new SqliteCommand("insert into item values (@id, @name, @data)", link))
            {
                var id = 0;
                foreach (var name in new object[] { "żółw", DBNull.Value, "c" })
                {
                    insert.Parameters.Clear();
                    insert.Parameters.AddWithValue("@id", ++id);
                    insert.Parameters.AddWithValue("@name", name);
                    insert.Parameters.AddWithValue("@data", new byte[] { 0, 255 });
                    insert.ExecuteNonQuery();
                }
                transaction.Commit();
            }
            var count = 0;
            using (var select = new SqliteCommand("select id, name, data from item order by id", link))
            using (var rows = select.ExecuteReader())
                while (rows.Read()) count++;
            using (var transaction = link.BeginTransaction())
            {
                run("delete from item");
                transaction.Rollback();
            }
            try { run("insert into item(id) values (1)"); }
            catch (SqliteException) { Console.WriteLine(count + " rows"); }
        }
    }
}
