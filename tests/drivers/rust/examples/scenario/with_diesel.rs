use diesel::prelude::*;
use diesel::result::Error;
use diesel::{delete, insert_into, sql_query};

use crate::{BLOB, DUPLICATE, ROWS, create, url};

diesel::table! {
    item (id) {
        id -> Integer,
        name -> Nullable<Text>,
        data -> Binary,
    }
}

/// A macro, since the bounds that would cover three backends are longer than the session.
macro_rules! session {
    ($backend:ty, $system:expr, $address:expr) => {{
        let connection = &mut <$backend>::establish($address).unwrap();
        sql_query(create($system)).execute(connection).unwrap();
        let inserted = connection.transaction(|connection| {
            for (id, name) in ROWS {
                let row = (
                    item::id.eq(id),
                    item::name.eq::<Option<&str>>(name),
                    item::data.eq(BLOB),
                );
                insert_into(item::table).values(row).execute(connection)?;
            }
            Ok::<_, Error>(())
        });
        inserted.unwrap();
        let rows = item::table
            .order(item::id)
            .load::<(i32, Option<String>, Vec<u8>)>(connection);
        let deleted = connection.transaction(|connection| {
            delete(item::table).execute(connection)?;
            Err::<(), _>(Error::RollbackTransaction)
        });
        assert_eq!(deleted, Err(Error::RollbackTransaction));
        sql_query(DUPLICATE).execute(connection).unwrap_err();
        rows.unwrap().len()
    }};
}

pub fn run(system: &str) -> usize {
    match system {
        "postgresql" => session!(PgConnection, system, &url(system)),
        "mysql" => session!(
            MysqlConnection,
            system,
            &url(system).replace("ssl-mode", "unused")
        ),
        _ => session!(SqliteConnection, system, ":memory:"),
    }
}
