//! MQTT 3.1.1 and 5 packets, through rumqttc's two codecs.

use super::wills::Will;
use super::{Message, Options, Version};
use anyhow::{Result, bail};
use bytes::{Buf, Bytes, BytesMut};
use rumqttc::mqttbytes::{QoS, v4};
use rumqttc::v5::mqttbytes::{QoS as QoS5, v5};

/// A larger message is skipped as it streams past. Refusing it would only bring it back.
pub const LARGEST_MESSAGE: usize = 16 << 20;
/// How long an MQTT 5 broker keeps a persistent session: a week.
const SESSION_SECONDS: u32 = 7 * 24 * 3600;

/// What the broker allows.
#[derive(Clone, Copy)]
pub struct BrokerLimits {
    pub has_session: bool,
    pub in_flight: Option<usize>,
    pub retains: bool,
    pub has_qos_1: bool,
    pub largest_packet: usize,
    pub keep_alive_seconds: Option<u16>,
}

impl Default for BrokerLimits {
    fn default() -> Self {
        Self {
            has_session: false,
            in_flight: None,
            retains: true,
            has_qos_1: true,
            largest_packet: 268_435_455,
            keep_alive_seconds: None,
        }
    }
}

/// An `id` of zero needs no acknowledgement.
pub enum Packet {
    Accepted(BrokerLimits),
    Publish { topic: String, payload: Bytes, id: u16, is_retained: bool },
    Oversized { topic: String, bytes: usize, id: u16 },
    Acknowledged { id: u16, refusal: Option<Refusal> },
    Subscribed { id: u16, grants: Vec<Grant> },
    Pong,
    Other,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Grant {
    Refused,
    AtMostOnce,
    AtLeastOnce,
}

/// MQTT 5's reason for not taking a message.
#[derive(Clone, Copy)]
pub struct Refusal(u8);

impl Refusal {
    pub fn may_pass(self) -> bool {
        !matches!(self.0, 0x87 | 0x90 | 0x95 | 0x99 | 0x9a | 0x9b)
    }
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.0 {
            0x87 => write!(out, "not authorized; check its access rules"),
            0x90 => write!(out, "the topic is not allowed"),
            0x95 => write!(out, "it is too large; raise the broker's size limit, or see `publish`"),
            0x96 | 0x97 => write!(out, "a quota is exceeded"),
            code => write!(out, "reason {code:#04x}"),
        }
    }
}

/// The broker has refused a connection for a reason that is not its last will.
#[derive(Debug)]
pub struct ConnectionRefused(pub String);

impl std::fmt::Display for ConnectionRefused {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.0)
    }
}

pub struct Codec {
    version: Version,
    pub input: BytesMut,
    pub output: BytesMut,
    /// What is left of an oversized message.
    skipping: usize,
}

impl Codec {
    /// Starts with the request to connect. The will is retained and has QoS 1 only as far as it says.
    pub fn new(options: &Options, Will { is_retained: retains, has_qos_1 }: Will) -> Result<Self> {
        let Options { version, client_id, login, will, is_persistent, .. } = options;
        let mut output = BytesMut::new();
        if *version == Version::V3 {
            let mut connect = v4::Connect::new(client_id);
            (connect.keep_alive, connect.clean_session) = (options.keep_alive_seconds, !is_persistent);
            connect.login = login.as_ref().map(|(name, password)| v4::Login::new(name, password));
            connect.last_will = will
                .clone()
                .map(|m| v4::LastWill::new(m.topic, m.payload, qos(has_qos_1), m.is_retained && retains));
            connect.write(&mut output)?;
        } else {
            let session_expiry_interval = is_persistent.then_some(SESSION_SECONDS);
            let properties = v5::ConnectProperties {
                session_expiry_interval,
                receive_maximum: Some(1000),
                ..Default::default()
            };
            let connect = v5::Connect {
                keep_alive: options.keep_alive_seconds,
                client_id: client_id.clone(),
                clean_start: !is_persistent,
                properties: Some(properties),
            };
            let will = will.clone().map(|m| {
                v5::LastWill::new(m.topic, m.payload, qos_5(has_qos_1), m.is_retained && retains, None)
            });
            connect.write(
                &will,
                &login.as_ref().map(|(name, password)| v5::Login::new(name, password)),
                &mut output,
            )?;
        }
        Ok(Self { version: *version, input: BytesMut::new(), output, skipping: 0 })
    }

    /// The next whole packet of the input.
    pub fn read(&mut self) -> Result<Option<Packet>> {
        let skipped = self.skipping.min(self.input.len());
        self.input.advance(skipped);
        self.skipping -= skipped;
        let Some((header, length)) = frame(&self.input)? else { return Ok(None) };
        if length > LARGEST_MESSAGE && self.input[0] >> 4 == 3 {
            return Ok(self.start_skipping(header, length));
        } else if length > LARGEST_MESSAGE {
            bail!("the other end does not speak MQTT");
        } else if self.input.len() < header + length {
            return Ok(None);
        }
        // rumqttc fails on a reason that the standard does not list for a PUBACK, such as Mosquitto's 0x95.
        if let (4, [high, low, rest @ ..]) = (self.input[0] >> 4, &self.input[header..header + length]) {
            let refusal = rest.first().filter(|&&code| code >= 0x80).map(|&code| Refusal(code));
            let id = u16::from_be_bytes([*high, *low]);
            self.input.advance(header + length);
            return Ok(Some(Packet::Acknowledged { id, refusal }));
        }
        // It also fails on a DISCONNECT that leaves out its properties, so it is given one with none.
        if self.version == Version::V5 && self.input[0] >> 4 == 14 {
            let reason = self.input[header..header + length].first().copied().unwrap_or(0);
            self.input = BytesMut::from(&[0xe0, 2, reason, 0][..]);
        }
        Ok(Some(match self.version {
            Version::V3 => from_v3(v4::Packet::read(&mut self.input, usize::MAX)?)?,
            Version::V5 => from_v5(v5::Packet::read(&mut self.input, None)?)?,
        }))
    }

    fn start_skipping(&mut self, header: usize, bytes: usize) -> Option<Packet> {
        let number = |at: usize| Some(u16::from_be_bytes(*self.input.get(at..)?.first_chunk()?));
        let topic_end = header + 2 + usize::from(number(header)?);
        let id = number(topic_end)? * u16::from(self.input[0] & 0b110 != 0);
        self.skipping = header + bytes;
        Some(Packet::Oversized {
            topic: String::from_utf8_lossy(&self.input[header + 2..topic_end]).into(),
            bytes,
            id,
        })
    }

    pub fn publish(&mut self, message: &Message, id: u16, (dup, retain): (bool, bool)) -> Result<()> {
        let (topic, payload) = (message.topic.clone(), message.payload.clone());
        if self.version == Version::V3 {
            v4::Publish { dup, qos: qos(id > 0), retain, topic, pkid: id, payload }
                .write(&mut self.output)?;
        } else {
            v5::Publish {
                dup,
                qos: qos_5(id > 0),
                retain,
                topic: topic.into(),
                pkid: id,
                payload,
                properties: None,
            }
            .write(&mut self.output)?;
        }
        Ok(())
    }

    pub fn unsubscribe(&mut self, filters: &[String], pkid: u16) -> Result<()> {
        if self.version == Version::V3 {
            v4::Unsubscribe { pkid, topics: filters.to_vec() }.write(&mut self.output)?;
        } else {
            v5::Unsubscribe { pkid, filters: filters.to_vec(), properties: None }.write(&mut self.output)?;
        }
        Ok(())
    }

    pub fn subscribe(&mut self, filters: &[String], is_reliable: bool, pkid: u16) -> Result<()> {
        if self.version == Version::V3 {
            let qos = qos(is_reliable);
            let filters =
                filters.iter().map(|filter| v4::SubscribeFilter::new(filter.clone(), qos)).collect();
            v4::Subscribe { pkid, filters }.write(&mut self.output)?;
        } else {
            let qos = qos_5(is_reliable);
            let filters = filters.iter().map(|filter| v5::Filter::new(filter, qos)).collect();
            v5::Subscribe { pkid, filters, properties: None }.write(&mut self.output)?;
        }
        Ok(())
    }

    // In their shortest form, these three are the same in both versions.
    pub fn acknowledge(&mut self, id: u16) -> Result<()> {
        Ok(v4::PubAck::new(id).write(&mut self.output).map(drop)?)
    }

    pub fn ping(&mut self) -> Result<()> {
        Ok(v4::PingReq.write(&mut self.output).map(drop)?)
    }

    pub fn disconnect(&mut self) -> Result<()> {
        Ok(v4::Disconnect.write(&mut self.output).map(drop)?)
    }
}

fn qos(is_reliable: bool) -> QoS {
    if is_reliable { QoS::AtLeastOnce } else { QoS::AtMostOnce }
}

fn qos_5(is_reliable: bool) -> QoS5 {
    if is_reliable { QoS5::AtLeastOnce } else { QoS5::AtMostOnce }
}

/// The lengths of the first packet's header and of its rest, once the header is whole.
fn frame(input: &[u8]) -> Result<Option<(usize, usize)>> {
    let mut length = 0;
    for (index, byte) in input.iter().enumerate().skip(1) {
        length |= usize::from(byte & 127) << (7 * (index - 1));
        if *byte < 128 {
            return Ok(Some((index + 1, length)));
        } else if index == 4 {
            bail!("the other end does not speak MQTT");
        }
    }
    Ok(None)
}

const BAD_LOGIN: &str =
    "the broker refused the login; check the username and password, or the client certificate";

fn from_v3(packet: v4::Packet) -> Result<Packet> {
    use v4::ConnectReturnCode as Code;
    Ok(match packet {
        v4::Packet::Publish(m) => {
            Packet::Publish { topic: m.topic, payload: m.payload, id: m.pkid, is_retained: m.retain }
        }
        v4::Packet::ConnAck(answer) => match answer.code {
            Code::Success => Packet::Accepted(BrokerLimits {
                has_session: answer.session_present,
                ..BrokerLimits::default()
            }),
            Code::BadUserNamePassword | Code::NotAuthorized => bail!(ConnectionRefused(BAD_LOGIN.into())),
            code => bail!(ConnectionRefused(format!("the broker refused the connection: {code:?}"))),
        },
        v4::Packet::SubAck(answer) => {
            let grant = |code: &v4::SubscribeReasonCode| match code {
                v4::SubscribeReasonCode::Success(QoS::AtMostOnce) => Grant::AtMostOnce,
                v4::SubscribeReasonCode::Success(_) => Grant::AtLeastOnce,
                _ => Grant::Refused,
            };
            Packet::Subscribed { id: answer.pkid, grants: answer.return_codes.iter().map(grant).collect() }
        }
        v4::Packet::PingResp => Packet::Pong,
        _ => Packet::Other,
    })
}

fn from_v5(packet: v5::Packet) -> Result<Packet> {
    use v5::ConnectReturnCode as Code;
    Ok(match packet {
        v5::Packet::Publish(m) => {
            let topic = String::from_utf8_lossy(&m.topic).into();
            Packet::Publish { topic, payload: m.payload, id: m.pkid, is_retained: m.retain }
        }
        v5::Packet::ConnAck(answer) => match (
            answer.code,
            answer.properties,
            BrokerLimits { has_session: answer.session_present, ..BrokerLimits::default() },
        ) {
            (Code::Success, None, usual) => Packet::Accepted(usual),
            (Code::Success, Some(stated), usual) => Packet::Accepted(BrokerLimits {
                has_session: usual.has_session,
                in_flight: stated.receive_max.map(usize::from),
                retains: stated.retain_available != Some(0),
                has_qos_1: stated.max_qos != Some(0),
                largest_packet: stated.max_packet_size.map_or(usual.largest_packet, |bytes| bytes as usize),
                keep_alive_seconds: stated.server_keep_alive.filter(|&seconds| seconds > 0),
            }),
            (Code::BadUserNamePassword | Code::NotAuthorized, ..) => {
                bail!(ConnectionRefused(BAD_LOGIN.into()))
            }
            (code @ (Code::RetainNotSupported | Code::QoSNotSupported), ..) => {
                bail!("the broker refused the last will: {code:?}")
            }
            (code, ..) => bail!(ConnectionRefused(format!("the broker refused the connection: {code:?}"))),
        },
        v5::Packet::SubAck(answer) => {
            let grant = |code: &v5::SubscribeReasonCode| match code {
                v5::SubscribeReasonCode::Success(QoS5::AtMostOnce) => Grant::AtMostOnce,
                v5::SubscribeReasonCode::Success(_) => Grant::AtLeastOnce,
                _ => Grant::Refused,
            };
            Packet::Subscribed { id: answer.pkid, grants: answer.return_codes.iter().map(grant).collect() }
        }
        v5::Packet::Disconnect(farewell) => {
            bail!("the broker closed the connection: {:?}", farewell.reason_code)
        }
        v5::Packet::PingResp(_) => Packet::Pong,
        _ => Packet::Other,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disconnect_with_no_properties_keeps_its_reason() {
        for (packet, reason) in
            [(&[0xe0, 1, 0x8e][..], "SessionTakenOver"), (&[0xe0, 0], "NormalDisconnection")]
        {
            let mut codec =
                Codec { version: Version::V5, input: packet.into(), output: BytesMut::new(), skipping: 0 };
            let error = codec.read().err().unwrap().to_string();
            assert_eq!(error, format!("the broker closed the connection: {reason}"));
        }
    }
}
