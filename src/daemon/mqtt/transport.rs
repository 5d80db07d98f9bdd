//! The byte stream to the broker, with or without TLS and WebSocket.

use super::{Broker, Options};
use anyhow::{Context, Result, anyhow, ensure};
use bytes::BytesMut;
use futures_util::{SinkExt, StreamExt};
use socket2::{SockRef, Socket};
use std::path::Path;
use std::sync::Arc;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{ClientRequestBuilder, Message as Frame};

const PIPE: usize = 64 << 10;
/// The largest packet that MQTT has.
const LARGEST_FRAME: usize = 257 << 20;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// Trusts the authorities in `ca`, or else the system's.
pub fn tls(ca: Option<&Path>, identity: Option<(&Path, &Path)>, alpn: Option<&str>) -> Result<TlsConnector> {
    let certificates = |path: &Path| {
        let all: Result<Vec<_>, _> = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
        all.map_err(anyhow::Error::from)
            .and_then(|all| (!all.is_empty()).then_some(all).context("there are none"))
            .with_context(|| format!("{}: cannot read PEM certificates", path.display()))
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        ca.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)?,
    );
    ensure!(!roots.is_empty(), "there is no certificate authority to trust; set `ca_file`");
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    let mut config = match identity {
        None => config.with_no_client_auth(),
        Some((certificate, key)) => {
            // The parser's own message could quote the key.
            let secret = PrivateKeyDer::from_pem_file(key)
                .map_err(|_| anyhow!("{}: cannot read an unencrypted PEM private key", key.display()))?;
            let config = config.with_client_auth_cert(certificates(certificate)?, secret);
            let config = config.map_err(|error| {
                if is_version_1(&error) { anyhow!("the certificate {VERSION_1}") } else { error.into() }
            });
            config.with_context(|| {
                format!("{} and {} do not make a client certificate", certificate.display(), key.display())
            })?
        }
    };
    config.alpn_protocols.extend(alpn.map(Vec::from));
    Ok(Arc::new(config).into())
}

const VERSION_1: &str =
    "is X.509 version 1, which cannot be verified; issue it again as version 3, with a subjectAltName";

/// rustls has no variant of its own for this.
fn is_version_1(error: &rustls::Error) -> bool {
    format!("{error:?}").contains("UnsupportedCertVersion")
}

/// The stream, and a second handle on its socket.
pub async fn connect(options: &Options) -> Result<(Box<dyn Stream>, Socket)> {
    let host = options.broker.host.trim_matches(['[', ']']);
    let stream = TcpStream::connect((host, options.broker.port)).await?;
    stream.set_nodelay(true)?;
    let socket = SockRef::from(&stream).try_clone()?;
    let stream: Box<dyn Stream> = match &options.tls {
        None => Box::new(stream),
        Some(tls) => {
            Box::new(tls.connect(ServerName::try_from(host.to_owned())?, stream).await.map_err(explain)?)
        }
    };
    match &options.broker.path {
        None => Ok((stream, socket)),
        Some(path) => Ok((Box::new(over_websocket(stream, &options.broker, path).await?), socket)),
    }
}

/// A task moves the bytes between frames and the returned stream, until either end closes.
async fn over_websocket(stream: Box<dyn Stream>, broker: &Broker, path: &str) -> Result<DuplexStream> {
    let scheme = if broker.is_secure { "wss" } else { "ws" };
    let request =
        ClientRequestBuilder::new(format!("{scheme}://{}:{}{path}", broker.host, broker.port).parse()?);
    let config = WebSocketConfig::default().max_message_size(Some(LARGEST_FRAME));
    let opening = tokio_tungstenite::client_async_with_config(
        request.with_sub_protocol("mqtt"),
        stream,
        Some(config.max_frame_size(Some(LARGEST_FRAME))),
    );
    let (mut sink, mut frames) =
        opening.await.context("the broker refused the WebSocket; check the path")?.0.split();
    let (near, far) = tokio::io::duplex(PIPE);
    tokio::spawn(async move {
        let (mut reader, mut writer) = tokio::io::split(far);
        let up = async {
            let mut bytes = BytesMut::with_capacity(PIPE);
            while reader.read_buf(&mut bytes).await.is_ok_and(|count| count > 0)
                && sink.send(Frame::Binary(bytes.split().freeze())).await.is_ok()
            {
                bytes.reserve(PIPE);
            }
        };
        let down = async {
            while let Some(Ok(frame)) = frames.next().await {
                if frame.is_binary() && writer.write_all(&frame.into_data()).await.is_err() {
                    break;
                }
            }
        };
        tokio::select! { () = up => {} () = down => {} }
    });
    Ok(near)
}

/// Mosquitto by default holds a small message back until TCP has acknowledged the one before, and
/// Linux would put that off for 40 ms.
pub fn acknowledge_now(_socket: &Socket) {
    #[cfg(target_os = "linux")]
    let _ = _socket.set_tcp_quickack(true);
}

pub fn explain(error: std::io::Error) -> anyhow::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
        Some(error) if is_version_1(error) => anyhow!("the broker's certificate {VERSION_1}"),
        Some(rustls::Error::InvalidCertificate(cause)) => {
            anyhow!("the broker's certificate is not trusted ({cause}); check `ca_file` and the host's name")
        }
        Some(rustls::Error::AlertReceived(alert)) => anyhow!(
            "the broker refused TLS ({alert:?}); check the client certificate, `cert_file` and `key_file`"
        ),
        _ => error.into(),
    }
}
