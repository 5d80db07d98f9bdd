//! The byte stream to the broker.

use super::Options;
use anyhow::Result;
use socket2::{SockRef, Socket};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// The stream, and a second handle on its socket.
pub async fn connect(options: &Options) -> Result<(Box<dyn Stream>, Socket)> {
    let stream =
        TcpStream::connect((options.broker.host.trim_matches(['[', ']']), options.broker.port)).await?;
    stream.set_nodelay(true)?;
    let socket = SockRef::from(&stream).try_clone()?;
    Ok((Box::new(stream), socket))
}

/// Mosquitto by default holds a small message back until TCP has acknowledged the one before, and
/// Linux would put that off for 40 ms.
pub fn acknowledge_now(_socket: &Socket) {
    #[cfg(target_os = "linux")]
    let _ = _socket.set_tcp_quickack(true);
}

pub fn explain(error: std::io::Error) -> anyhow::Error {
    error.into()
}
