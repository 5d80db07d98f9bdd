//! The demo's broker: MQTT 3.1.1 on loopback, with retained messages and wills, and no sessions.
//!
//! It stands on the codec that the link uses. A broker crate would add a third to a cold build.

use super::mqtt::Broker;
use crate::ingest::covers;
use anyhow::{Context, Result};
use bytes::BytesMut;
use parking_lot::Mutex;
use rumqttc::mqttbytes::v4::{self, Packet, Publish};
use rumqttc::mqttbytes::{self, QoS};
use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::broadcast::{self, error::RecvError};

const LARGEST_PACKET: usize = 1 << 20;
/// A client that is this many messages behind misses the oldest.
const QUEUE: usize = 1 << 14;

struct Hub {
    messages: broadcast::Sender<Arc<Publish>>,
    retained: Mutex<BTreeMap<String, Publish>>,
}

#[derive(Default)]
struct Client {
    filters: BTreeMap<String, QoS>,
    will: Option<Publish>,
    last_id: u16,
    output: BytesMut,
}

/// Listens on `port`, or else on the usual one or any that is free, for as long as the runtime runs.
pub async fn start_broker(port: Option<u16>) -> Result<Broker> {
    let bind = |port: u16| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    let listener = match (port, bind(port.unwrap_or(1883)).await) {
        (Some(port), bound) => {
            bound.with_context(|| format!("cannot listen on port {port}; choose another"))?
        }
        (None, Ok(listener)) => listener,
        (None, Err(_)) => bind(0).await.context("cannot listen on loopback")?,
    };
    let address = listener.local_addr()?;
    let hub = Arc::new(Hub { messages: broadcast::Sender::new(QUEUE), retained: Mutex::default() });
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let hub = hub.clone();
            tokio::spawn(async move {
                let mut client = Client::default();
                if client.serve(stream, &hub).await.is_err()
                    && let Some(will) = client.will
                {
                    hub.publish(will);
                }
            });
        }
    });
    Ok(Broker { host: address.ip().to_string(), port: address.port(), is_secure: false, path: None })
}

impl Hub {
    fn publish(&self, message: Publish) {
        if message.retain && message.payload.is_empty() {
            self.retained.lock().remove(&message.topic);
        } else if message.retain {
            self.retained.lock().insert(message.topic.clone(), message.clone());
        }
        let _ = self.messages.send(Arc::new(Publish { retain: false, ..message }));
    }
}

impl Client {
    /// Ends without an error only if the client says goodbye.
    async fn serve(&mut self, mut stream: TcpStream, hub: &Hub) -> Result<()> {
        stream.set_nodelay(true)?;
        let (mut messages, mut input) = (hub.messages.subscribe(), BytesMut::new());
        loop {
            tokio::select! {
                read = stream.read_buf(&mut input) => anyhow::ensure!(read? > 0, "the client is gone"),
                message = messages.recv() => match message {
                    Ok(message) => self.deliver(&message)?,
                    Err(RecvError::Lagged(_)) => {}
                    Err(RecvError::Closed) => return Ok(()),
                },
            }
            loop {
                match Packet::read(&mut input, LARGEST_PACKET) {
                    Ok(Packet::Disconnect) => return Ok(()),
                    Err(mqttbytes::Error::InsufficientBytes(_)) => break,
                    packet => self.answer(packet?, hub)?,
                }
            }
            stream.write_all_buf(&mut self.output).await?;
        }
    }

    fn answer(&mut self, packet: Packet, hub: &Hub) -> Result<()> {
        let answer = match packet {
            Packet::Connect(connect) => {
                self.will = connect.last_will.map(|will| Publish {
                    retain: will.retain,
                    ..Publish::from_bytes(will.topic, will.qos, will.message)
                });
                Packet::ConnAck(v4::ConnAck::new(v4::ConnectReturnCode::Success, false))
            }
            Packet::Publish(message) => {
                let (qos, id) = (message.qos, message.pkid);
                hub.publish(message);
                match qos {
                    QoS::AtMostOnce => return Ok(()),
                    QoS::AtLeastOnce => Packet::PubAck(v4::PubAck::new(id)),
                    QoS::ExactlyOnce => Packet::PubRec(v4::PubRec::new(id)),
                }
            }
            Packet::Subscribe(request) => return self.subscribe(request, hub),
            Packet::Unsubscribe(request) => {
                self.filters.retain(|filter, _| !request.topics.contains(filter));
                Packet::UnsubAck(v4::UnsubAck::new(request.pkid))
            }
            Packet::PubRel(release) => Packet::PubComp(v4::PubComp::new(release.pkid)),
            Packet::PingReq => Packet::PingResp,
            _ => return Ok(()),
        };
        Ok(answer.write(&mut self.output, usize::MAX).map(drop)?)
    }

    fn subscribe(&mut self, request: v4::Subscribe, hub: &Hub) -> Result<()> {
        let granted = |qos: QoS| if qos == QoS::AtMostOnce { qos } else { QoS::AtLeastOnce };
        let codes =
            request.filters.iter().map(|filter| v4::SubscribeReasonCode::Success(granted(filter.qos)));
        v4::SubAck::new(request.pkid, codes.collect()).write(&mut self.output)?;
        self.filters.extend(request.filters.iter().map(|filter| (filter.path.clone(), granted(filter.qos))));
        for message in hub.retained.lock().values() {
            if request.filters.iter().any(|filter| covers(&filter.path, &message.topic)) {
                self.deliver(message)?;
            }
        }
        Ok(())
    }

    /// Nothing is lost on loopback while the connection stands, so nothing is sent twice.
    fn deliver(&mut self, message: &Publish) -> Result<()> {
        let matching = self.filters.iter().filter(|(filter, _)| covers(filter, &message.topic));
        let Some(granted) = matching.map(|(_, &qos)| qos).max_by_key(|&qos| qos as u8) else { return Ok(()) };
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        let qos = if message.qos == QoS::AtMostOnce { message.qos } else { granted };
        Ok(Publish { qos, pkid: self.last_id, dup: false, ..message.clone() }
            .write(&mut self.output)
            .map(drop)?)
    }
}
