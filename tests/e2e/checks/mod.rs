//! What each kind of check sends, concludes and leaves behind.

mod command;
mod confirm;
mod database_replies;
mod http;
mod openssl;
mod secrets;
mod steps;
mod unseen;

use std::os::unix::net::UnixListener;
use std::path::Path;

use socket2::{Domain, SockAddr, Socket, Type};

use crate::network::checks::{answering, expect_verdicts, request};
use crate::network::{pool_of, verdict};
use crate::support::*;

fn listen_unix(path: &Path, backlog: i32) -> UnixListener {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
    socket.bind(&SockAddr::unix(path).unwrap()).unwrap();
    socket.listen(backlog).unwrap();
    socket.into()
}
