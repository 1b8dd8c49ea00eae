use sqlx::{AnyConnection, Connection, query};

use crate::{BLOB, DUPLICATE, ROWS, SELECT, create, url};

async fn session(system: &str) -> sqlx::Result<usize> {
    let (address, insert) = match system {
        "sqlite" => (
            "sqlite::memory:".into(),
            "insert into item values (?, ?, ?)",
        ),
        "mysql" => (url(system), "insert into item values (?, ?, ?)"),
        _ => (url(system), "insert into item values ($1, $2, $3)"),
    };
    let mut connection = AnyConnection::connect(&address).await?;
    query(&create(system)).execute(&mut connection).await?;
    let mut transaction = connection.begin().await?;
    for (id, name) in ROWS {
        query(insert)
            .bind(id)
            .bind(name)
            .bind(BLOB)
            .execute(&mut *transaction)
            .await?;
    }
    transaction.commit().await?;
    let count = query(SELECT).fetch_all(&mut connection).await?.len();
    let mut transaction = connection.begin().await?;
    query("delete from item").execute(&mut *transaction).await?;
    transaction.rollback().await?;
    assert!(query(DUPLICATE).execute(&mut connection).await.is_err());
    connection.close().await?;
    Ok(count)
}

pub fn run(system: &str) -> usize {
    sqlx::any::install_default_drivers();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    runtime.unwrap().block_on(session(system)).unwrap()
}
