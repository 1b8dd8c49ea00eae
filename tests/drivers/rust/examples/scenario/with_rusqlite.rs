use rusqlite::Connection;

use crate::{BLOB, DUPLICATE, ROWS, SELECT, create};

pub fn run() -> usize {
    let mut connection = Connection::open_in_memory().unwrap();
    connection.execute(&create("sqlite"), ()).unwrap();
    let transaction = connection.transaction().unwrap();
    let mut insert = transaction
        .prepare("insert into item values (?, ?, ?)")
        .unwrap();
    for (id, name) in ROWS {
        insert.execute((id, name, BLOB)).unwrap();
    }
    drop(insert);
    transaction.commit().unwrap();
    let mut select = connection.prepare(SELECT).unwrap();
    let count = select
        .query_map((), |row| row.get::<_, Vec<u8>>(2))
        .unwrap()
        .count();
    drop(select);
    let transaction = connection.transaction().unwrap();
    transaction.execute("delete from item", ()).unwrap();
    transaction.rollback().unwrap();
    connection.execute(DUPLICATE, ()).unwrap_err();
    count
}
