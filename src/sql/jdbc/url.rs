//! What a JDBC URL says of its connection.

use super::SOURCE;
use crate::sql::{Connect, DbSystem, SqlError};

fn some(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.to_owned())
}

/// What it leaves open, such as which of several hosts has answered, stays unknown.
pub fn describe(system: DbSystem, url: &str) -> Connect {
    let (place, options) = url.split_once('?').unwrap_or((url, ""));
    let option = |name: &str| {
        let mut pairs = options.split('&').filter_map(|pair| pair.split_once('='));
        pairs
            .find(|&(key, _)| key == name)
            .and_then(|(_, value)| some(value))
    };
    let rest = place.splitn(3, ':').nth(2).unwrap_or_default();
    let mut connect = Connect::new(system, SOURCE);
    if system == DbSystem::Sqlite {
        connect.database = some(rest);
        return connect;
    }
    let (authority, database) = match rest.split_once("//") {
        Some((_, rest)) => {
            // A password may hold a slash.
            let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
            connect.user = login.split(':').next().and_then(some);
            rest.split_once('/').unwrap_or((rest, ""))
        }
        None if rest.is_empty() => return connect,
        None => ("localhost", rest.trim_start_matches('/')),
    };
    connect.user = option("user").or(connect.user);
    connect.database = some(database);
    if let Some(socket) = option("localSocket") {
        connect.server_address = Some(socket);
    } else if !authority.contains([',', '(']) {
        let usual = if system == DbSystem::Mysql {
            3306
        } else {
            5432
        };
        let (host, port) = match authority
            .rsplit_once(':')
            .filter(|_| !authority.ends_with(']'))
        {
            Some((host, port)) => (host, port.parse().ok()),
            None => (authority, Some(usual)),
        };
        // What has no port after its colon may be the start of a login that a `?` has cut.
        connect.server_address = some(host.trim_matches(['[', ']'])).filter(|_| port.is_some());
        connect.server_port = port;
    }
    connect
}

/// A driver that cannot read a URL quotes it, with its password.
pub fn without_url(mut error: SqlError) -> SqlError {
    if let Some(at) = ["jdbc:", "//"]
        .iter()
        .filter_map(|start| error.message.find(start))
        .min()
    {
        error.message.replace_range(at.., "(redacted)");
    }
    error
}
