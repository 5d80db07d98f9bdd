//! A broker inside the process, for the demo.

use super::mqtt::Broker;
use anyhow::{Context, Result};
use rumqttd::{Config, ConnectionSettings, RouterConfig, ServerSettings};
use std::net::{Ipv4Addr, TcpListener};

/// Listens on loopback, on `port` or else on the usual one or any that is free. The broker runs
/// until the process ends.
pub fn start_broker(port: Option<u16>) -> Result<Broker> {
    let bind = |port: u16| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    let probe = match port {
        Some(port) => bind(port).with_context(|| format!("cannot listen on port {port}; choose another"))?,
        None => bind(1883).or_else(|_| bind(0)).context("cannot listen on loopback")?,
    };
    let listen = probe.local_addr()?;
    drop(probe);
    let connections = ConnectionSettings {
        connection_timeout_ms: 5000,
        max_payload_size: 1 << 20,
        max_inflight_count: 100,
        auth: None,
        external_auth: None,
        dynamic_filters: true,
    };
    let server =
        ServerSettings { name: "demo".into(), listen, tls: None, next_connection_delay_ms: 1, connections };
    let router = RouterConfig {
        max_connections: 100,
        max_outgoing_packet_count: 200,
        max_segment_size: 1 << 20,
        max_segment_count: 2,
        ..RouterConfig::default()
    };
    let config = Config { router, v4: Some([("demo".into(), server)].into()), ..Config::default() };
    std::thread::Builder::new().name("broker".into()).spawn(move || {
        if let Err(error) = rumqttd::Broker::new(config).start() {
            tracing::error!("the embedded broker failed: {error}");
        }
    })?;
    Ok(Broker { host: listen.ip().to_string(), port: listen.port(), is_secure: false })
}
