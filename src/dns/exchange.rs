//! One question to one name server: over UDP, and again over TCP if the answer may have been cut.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use hickory_proto::op::Query;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::{Instant, timeout};

use super::reply::{Reply, Request, is_error};

/// The wait doubles each time.
const FIRST_RESEND: Duration = Duration::from_millis(300);
/// More than is asked for, since some servers send more.
const LARGEST_DATAGRAM: usize = 4096;
/// What TCP may take beyond two round trips, where the UDP answer would do.
const TCP_ALLOWANCE: Duration = Duration::from_secs(1);
/// An answer this long may have been cut to 512 bytes or to the EDNS size.
const NEARLY_FULL: usize = 400;
/// Without EDNS, Consul gives this many records (`udp_answer_limit`).
const CONSUL_RECORDS: usize = 3;

pub struct Answer {
    pub reply: Reply,
    /// It looks cut, and TCP could not tell.
    pub may_be_cut: bool,
}

impl Answer {
    fn whole(reply: Reply) -> Self {
        Self {
            reply,
            may_be_cut: false,
        }
    }
}

/// Waits up to `wait` for each of the two transports.
pub async fn ask(server: SocketAddr, query: &Query, wait: Duration) -> io::Result<Answer> {
    let began = Instant::now();
    let (reply, used_edns) = within(wait, over_udp(server, query)).await?;
    if reply.is_truncated {
        // RFC 2181, 9: the records of a truncated reply are to be ignored.
        return ask_over_tcp(server, query, wait).await;
    }
    // Consul shuffles and cuts UDP answers, and by default sets no TC (`trimUDPResponse`). A
    // forwarder hides at which size it did, so no answer with several records is taken for whole.
    let records = reply.count(query.query_type());
    let may_be_cut = records > 0 && reply.length > NEARLY_FULL;
    let may_be_cut = may_be_cut || (!used_edns && records == CONSUL_RECORDS);
    if records < 2 && !may_be_cut {
        return Ok(Answer::whole(reply));
    }
    match ask_over_tcp(server, query, TCP_ALLOWANCE + 2 * began.elapsed()).await {
        Ok(answer) if answer.reply.count(query.query_type()) > 0 => Ok(answer),
        _ => Ok(Answer { reply, may_be_cut }),
    }
}

pub async fn ask_over_tcp(server: SocketAddr, query: &Query, wait: Duration) -> io::Result<Answer> {
    let reply = within(wait, over_tcp(server, query)).await?;
    Ok(Answer {
        may_be_cut: reply.is_truncated,
        reply,
    })
}

async fn within<T>(wait: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let outcome = timeout(wait, work).await;
    outcome.unwrap_or_else(|_| Err(io::Error::new(ErrorKind::TimedOut, "timed out")))
}

/// Returns the reply, and whether it answers a request with EDNS.
///
/// A server without EDNS should answer FORMERR (RFC 6891, 7), but some give another error and some
/// drop the request. So it is left out after any error, and from the third sending on.
async fn over_udp(server: SocketAddr, query: &Query) -> io::Result<(Reply, bool)> {
    let any: IpAddr = match server {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(server).await?;
    let (extended, plain) = (Request::new(query, true)?, Request::new(query, false)?);
    let (mut sendings, mut pause) = ([&extended, &extended].into_iter(), FIRST_RESEND);
    let mut awaited = vec![&extended, &plain];
    loop {
        let request = sendings.find(|_| awaited.len() > 1).unwrap_or(&plain);
        socket.send(&request.bytes).await?;
        match timeout(pause, receive(&socket, &awaited)).await {
            Ok(Ok((reply, true))) if is_error(reply.code) => awaited = vec![&plain],
            Ok(outcome) => return outcome,
            Err(_) => pause *= 2,
        }
    }
}

/// Passes over whatever answers none of `requests`.
async fn receive(socket: &UdpSocket, requests: &[&Request]) -> io::Result<(Reply, bool)> {
    let mut buffer = vec![0; LARGEST_DATAGRAM];
    loop {
        let length = socket.recv(&mut buffer).await?;
        for request in requests {
            if let Some(reply) = request.read_reply(&buffer[..length]) {
                return Ok((reply, request.has_edns));
            }
        }
    }
}

async fn over_tcp(server: SocketAddr, query: &Query) -> io::Result<Reply> {
    let request = Request::new(query, false)?;
    let mut stream = TcpStream::connect(server).await?;
    let length = (request.bytes.len() as u16).to_be_bytes();
    let framed = [&length[..], &request.bytes].concat();
    stream.write_all(&framed).await?;
    let mut bytes = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut bytes).await?;
    let reply = request.read_reply(&bytes);
    reply.ok_or_else(|| io::Error::other("its reply over TCP is not to the question"))
}
