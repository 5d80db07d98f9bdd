//! The byte stream to the broker, with or without TLS.

use super::Options;
use anyhow::{Context, Result, anyhow, ensure};
use socket2::{SockRef, Socket};
use std::path::Path;
use std::sync::Arc;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// Trusts the authorities in `ca`, or else the system's.
pub fn tls(ca: Option<&Path>, identity: Option<(&Path, &Path)>) -> Result<TlsConnector> {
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
    let Some((certificate, key)) = identity else { return Ok(Arc::new(config.with_no_client_auth()).into()) };
    // The parser's own message could quote the key.
    let secret = PrivateKeyDer::from_pem_file(key)
        .map_err(|_| anyhow!("{}: cannot read an unencrypted PEM private key", key.display()))?;
    let config = config.with_client_auth_cert(certificates(certificate)?, secret);
    Ok(Arc::new(config.with_context(|| {
        format!("{} and {} do not make a client certificate", certificate.display(), key.display())
    })?)
    .into())
}

/// The stream, and a second handle on its socket.
pub async fn connect(options: &Options) -> Result<(Box<dyn Stream>, Socket)> {
    let host = options.broker.host.trim_matches(['[', ']']);
    let stream = TcpStream::connect((host, options.broker.port)).await?;
    stream.set_nodelay(true)?;
    let socket = SockRef::from(&stream).try_clone()?;
    match &options.tls {
        None => Ok((Box::new(stream), socket)),
        Some(tls) => Ok((
            Box::new(tls.connect(ServerName::try_from(host.to_owned())?, stream).await.map_err(explain)?),
            socket,
        )),
    }
}

/// Mosquitto by default holds a small message back until TCP has acknowledged the one before, and
/// Linux would put that off for 40 ms.
pub fn acknowledge_now(_socket: &Socket) {
    #[cfg(target_os = "linux")]
    let _ = _socket.set_tcp_quickack(true);
}

pub fn explain(error: std::io::Error) -> anyhow::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
        Some(rustls::Error::InvalidCertificate(cause)) => {
            anyhow!("the broker's certificate is not trusted ({cause}); check `ca_file` and the host's name")
        }
        Some(rustls::Error::AlertReceived(alert)) => anyhow!(
            "the broker refused TLS ({alert:?}); check the client certificate, `cert_file` and `key_file`"
        ),
        _ => error.into(),
    }
}
