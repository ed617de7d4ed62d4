//! A client that shows what is on the wire, and reads only when it is told to.

use std::sync::Arc;

use axess_testkit::{Ca, Svid};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::{
    MINUTE,
    net::{Server, tls_as},
};

pub struct Wire(pub TlsStream<TcpStream>);

/// The HTTP/2 frames that matter to a drain.
#[derive(Debug, PartialEq)]
pub enum Frame {
    EndOfResponse(u32),
    Goaway(u32),
    Closed,
}

pub const ANY_STREAM: u32 = 0x7fff_ffff;

impl Wire {
    pub async fn connect(server: &Server, ca: &Ca, svid: Option<&Svid>) -> Self {
        Self::over(TcpStream::connect(server.address).await.unwrap(), ca, svid).await
    }

    pub async fn over(tcp: TcpStream, ca: &Ca, svid: Option<&Svid>) -> Self {
        let connector =
            TlsConnector::from(Arc::new(tls_as(ca, svid.map(Svid::identity).as_ref()).build().unwrap()));
        Self(connector.connect("localhost".try_into().unwrap(), tcp).await.unwrap())
    }

    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
    }

    /// Sends an HTTP/1.1 request, and reads up to `end`.
    pub async fn get(&mut self, path: &str, end: &str) -> String {
        self.write(format!("GET {path} HTTP/1.1\r\nhost: a\r\n\r\n")).await;
        self.read_until(end).await
    }

    pub async fn read_until(&mut self, end: &str) -> String {
        let mut text = String::new();
        while !text.ends_with(end) {
            text.push(self.bytes(1).await.unwrap_or_else(|| panic!("closed after {text:?}"))[0].into());
        }
        text
    }

    /// Waits for the server to hang up, and asserts that nothing else comes.
    pub async fn closes(&mut self) {
        assert_eq!(self.bytes(1).await, None);
    }

    pub async fn begin_http2(mut self) -> Self {
        self.write(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").await;
        self
    }

    /// Reads up to the server's next PING, and answers it.
    pub async fn answer_ping(&mut self) {
        self.read_until("\0\0\x08\x06\0\0\0\0\0").await;
        let payload = self.bytes(8).await.unwrap();
        self.write([b"\0\0\x08\x06\x01\0\0\0\0".to_vec(), payload].concat()).await;
    }

    /// Sends a PING, and reads up to its answer. The server has then read all that came before.
    pub async fn ping(&mut self) {
        self.write(b"\0\0\x08\x06\0\0\0\0\0all read").await;
        self.read_until("all read").await;
    }

    /// The HEADERS frame of a GET.
    pub fn headers(stream: u32, path: &str) -> Vec<u8> {
        let block = [b"\x82\x87\x01\x01a\x04".as_slice(), &[path.len() as u8], path.as_bytes()].concat();
        [vec![0, 0, block.len() as u8, 1, 5], stream.to_be_bytes().into(), block].concat()
    }

    pub async fn frame(&mut self) -> Frame {
        loop {
            let Some(header) = self.bytes(9).await else { return Frame::Closed };
            let payload = self.bytes(usize::from(header[1]) << 8 | usize::from(header[2])).await.unwrap();
            let number = |bytes: &[u8]| u32::from_be_bytes(bytes[..4].try_into().unwrap());
            match header[3] {
                0 | 1 if header[4] & 1 == 1 => return Frame::EndOfResponse(number(&header[5..])),
                7 => return Frame::Goaway(number(&payload)),
                _ => {}
            }
        }
    }

    async fn bytes(&mut self, count: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; count];
        let read = tokio::time::timeout(MINUTE, self.0.read_exact(&mut bytes)).await;
        read.expect("gave up waiting for the server").ok().map(|_| bytes)
    }
}
