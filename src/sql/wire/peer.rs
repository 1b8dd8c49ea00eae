//! The other end of a socket.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Debug, Clone, Default)]
pub struct Peer {
    /// An IP address, or the path of a Unix socket.
    pub address: Option<String>,
    pub port: Option<u16>,
}

impl Peer {
    /// The most bytes of an address that `connect` takes.
    pub const MOST_BYTES: usize = size_of::<libc::sockaddr_storage>();

    /// From what `connect` is given. `None` for a family that no database listens on.
    pub fn of(address: &[u8]) -> Option<Self> {
        let (family, rest) = address.split_first_chunk()?;
        let ip: IpAddr = match u16::from_ne_bytes(*family).into() {
            libc::AF_INET => Ipv4Addr::from(*rest.get(2..)?.first_chunk::<4>()?).into(),
            libc::AF_INET6 => Ipv6Addr::from(*rest.get(6..)?.first_chunk::<16>()?).into(),
            libc::AF_UNIX => {
                let (mark, path) = rest
                    .strip_prefix(&[0])
                    .map_or(("", rest), |name| ("@", name));
                let path = String::from_utf8_lossy(path.split(|&byte| byte == 0).next()?);
                return Some(Self {
                    address: Some(format!("{mark}{path}")),
                    port: None,
                });
            }
            _ => return None,
        };
        Some(Self {
            address: Some(ip.to_canonical().to_string()),
            port: Some(u16::from_be_bytes(*rest.first_chunk()?)),
        })
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.address.as_deref().unwrap_or("an unknown address"))?;
        self.port.map_or(Ok(()), |port| write!(f, " port {port}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_family_of_address_is_named() {
        let name = |bytes: &[&[u8]]| Peer::of(&bytes.concat()).map(|peer| peer.to_string());
        assert_eq!(
            name(&[&[2, 0, 0x15, 0x38, 10, 0, 0, 1]]).unwrap(),
            "10.0.0.1 port 5432"
        );
        assert_eq!(
            name(&[&[10, 0, 0, 80], &[0; 19], &[1]]).unwrap(),
            "::1 port 80"
        );
        assert_eq!(name(&[&[1, 0], b"/run/db\0junk"]).unwrap(), "/run/db");
        assert_eq!(name(&[&[1, 0], b"\0db"]).unwrap(), "@db");
        assert_eq!(name(&[&[16, 0, 0, 0]]), None);
        assert_eq!(name(&[&[2, 0, 1]]), None);
    }
}
