//! A broker's address.

use std::fmt;

#[derive(Debug, Clone, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Broker {
    pub host: String,
    pub port: u16,
    pub is_secure: bool,
    /// The path, if it is reached by WebSocket.
    pub path: Option<String>,
}

impl TryFrom<String> for Broker {
    type Error = String;

    fn try_from(url: String) -> Result<Self, String> {
        if url.contains('@') {
            return Err("the broker's address holds a login; set `username` and `password` instead".into());
        }
        let mistake = || {
            format!(
                "`{url}` is not a broker address; write mqtt://HOST:PORT, mqtts://HOST:PORT, ws://HOST:PORT/PATH or wss://HOST:PORT/PATH"
            )
        };
        let (scheme, rest) = url.split_once("://").unwrap_or(("mqtt", &url));
        let (address, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let (is_secure, usual_port, is_web) = match scheme {
            "mqtt" | "tcp" => (false, "1883", false),
            "mqtts" | "ssl" | "tls" => (true, "8883", false),
            "ws" => (false, "80", true),
            "wss" => (true, "443", true),
            _ => return Err(mistake()),
        };
        let (host, port) = match address.rsplit_once(':') {
            // The colons within brackets are those of an IPv6 address.
            Some(parts) if !address.ends_with(']') => parts,
            _ => (address, usual_port),
        };
        if host.is_empty() || url.contains(' ') || (!is_web && !path.trim_matches('/').is_empty()) {
            return Err(mistake());
        }
        let path = is_web.then(|| if path.is_empty() { "/mqtt" } else { path }.into());
        Ok(Self { host: host.into(), port: port.parse().map_err(|_| mistake())?, is_secure, path })
    }
}

/// Without a query, which may hold a token.
impl fmt::Display for Broker {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let scheme = if self.path.is_some() { "ws" } else { "mqtt" };
        let path = self.path.as_deref().and_then(|path| path.split('?').next()).unwrap_or_default();
        write!(f, "{scheme}{}://{}:{}{path}", if self.is_secure { "s" } else { "" }, self.host, self.port)
    }
}
