//! Servers to put behind the balancer. Each displays as its address.
//!
//! A backend does not see the default check. To count checks here, use [`super::SEEN_CHECK`].

use std::collections::HashMap;
use std::fmt;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};

use socket2::SockRef;

use super::client::prepare;
use super::{PATIENCE, Peer, Port, connect};

type Script = dyn Fn(TcpStream) -> io::Result<()> + Send + Sync;

pub struct Backend {
    port: Port,
    name: Option<String>,
    shared: Arc<Shared>,
    state: Mutex<State>,
    handed_over: Option<Mutex<mpsc::Receiver<TcpStream>>>,
}

struct Shared {
    script: Box<Script>,
    accepted: AtomicUsize,
    open: Mutex<HashMap<usize, TcpStream>>,
}

enum State {
    Refusing,
    Serving(Arc<TcpListener>, JoinHandle<()>),
    /// A listener, and the connection that fills its queue.
    Silent(TcpListener, TcpStream),
}

impl Backend {
    /// Says its name and a newline at once, then echoes. [`who`](super::who) reads the name.
    pub fn named(name: &str) -> Self {
        Self::named_on(Port::reserve(), name)
    }

    pub fn named_on(port: Port, name: &str) -> Self {
        let banner = format!("{name}\n");
        let script = move |mut stream: TcpStream| {
            stream.write_all(banner.as_bytes())?;
            echo(stream)
        };
        Self::script_on(port, script).called(name)
    }

    pub fn echo() -> Self {
        Self::script(echo)
    }

    /// Runs `script` on a thread for each connection, which stays open until the script returns.
    /// Errors are ignored, and a panic does not fail the test: assert on the test's own thread.
    pub fn script(script: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self::script_on(Port::reserve(), script)
    }

    pub fn script_on(
        port: Port,
        script: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let shared = Shared {
            script: Box::new(script),
            accepted: 0.into(),
            open: Mutex::default(),
        };
        let state = Mutex::new(State::Refusing);
        let backend = Self {
            port,
            name: None,
            shared: shared.into(),
            state,
            handed_over: None,
        };
        backend.start();
        backend
    }

    /// Leaves each connection to the test, which takes it with [`accept`](Self::accept).
    pub fn manual() -> Self {
        let (sender, receiver) = mpsc::channel();
        let mut backend = Self::script(move |stream| sender.send(stream).map_err(io::Error::other));
        backend.handed_over = Some(Mutex::new(receiver));
        backend
    }

    /// Refuses connections until [`start`](Self::start) makes it a [`named`](Self::named) one.
    pub fn refusing(name: &str) -> Self {
        let backend = Self::named(name);
        backend.stop();
        backend
    }

    /// Never answers a SYN until [`start`](Self::start) makes it a [`named`](Self::named) one.
    pub fn silent(name: &str) -> Self {
        let backend = Self::named(name);
        backend.silence();
        backend
    }

    /// Sets the name that [`upstream`](Self::upstream) gives it.
    pub fn called(mut self, name: &str) -> Self {
        self.name = Some(name.into());
        self
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// Its entry for `upstreams = [...]`, with more `settings` such as `"weight = 2"`.
    pub fn upstream(&self, settings: &str) -> String {
        let mut entry = format!("address = \"{self}\"");
        if let Some(name) = &self.name {
            entry += &format!(", name = {name:?}");
        }
        if !settings.is_empty() {
            entry += &format!(", {settings}");
        }
        format!("{{ {entry} }}")
    }

    /// The next connection to a [`manual`](Self::manual) backend.
    #[track_caller]
    pub fn accept(&self) -> TcpStream {
        let receiver = self.handed_over.as_ref().expect("not a manual backend");
        let stream = receiver.lock().unwrap().recv_timeout(PATIENCE);
        let stream = stream.expect("no connection reached the backend");
        super::eventually("the test alone holds the connection", || self.open() == 0);
        prepare(&stream).unwrap();
        stream
    }

    /// Connections so far.
    pub fn accepted(&self) -> usize {
        self.shared.accepted.load(Ordering::SeqCst)
    }

    /// Connections whose script is still running.
    pub fn open(&self) -> usize {
        self.shared.open.lock().unwrap().len()
    }

    /// Accepts again, on the same port.
    pub fn start(&self) {
        self.stop();
        let listener = Arc::new(self.port.listen(4096));
        let (shared, accepting) = (Arc::clone(&self.shared), Arc::clone(&listener));
        let thread = thread::spawn(move || shared.serve(&accepting));
        *self.state.lock().unwrap() = State::Serving(listener, thread);
    }

    /// Refuses new connections. Open ones go on.
    pub fn stop(&self) {
        // Unlike a close, a shutdown also works while a forked child holds a copy.
        let unlisten = |listener: &TcpListener| SockRef::from(listener).shutdown(Shutdown::Both);
        match std::mem::replace(&mut *self.state.lock().unwrap(), State::Refusing) {
            State::Refusing => {}
            State::Silent(listener, _) => unlisten(&listener).unwrap(),
            State::Serving(listener, thread) => {
                unlisten(&listener).unwrap();
                thread.join().unwrap();
            }
        }
    }

    /// Refuses new connections and resets the open ones.
    pub fn kill(&self) {
        self.stop();
        self.shared
            .open
            .lock()
            .unwrap()
            .values()
            .for_each(Peer::reset);
    }

    /// Drops every SYN from now on, as a dead host does. Open connections go on.
    pub fn silence(&self) {
        self.stop();
        let listener = self.port.listen(0);
        let filler = connect(self.address());
        *self.state.lock().unwrap() = State::Silent(listener, filler);
    }
}

impl Shared {
    fn serve(self: Arc<Self>, listener: &TcpListener) {
        loop {
            let stream = match listener.accept() {
                Ok((stream, _)) => stream,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
                Err(_) => return,
            };
            let _ = stream.set_nodelay(true);
            let id = self.accepted.fetch_add(1, Ordering::SeqCst);
            self.open
                .lock()
                .unwrap()
                .insert(id, stream.try_clone().unwrap());
            let shared = Arc::clone(&self);
            thread::spawn(move || {
                let _ = (shared.script)(stream);
                shared.open.lock().unwrap().remove(&id);
            });
        }
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.port.fmt(f)
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Sends back what it reads, until the end.
pub fn echo(mut stream: impl Read + Write) -> io::Result<()> {
    let mut buffer = vec![0; 32 * 1024];
    loop {
        match stream.read(&mut buffer)? {
            0 => return Ok(()),
            length => stream.write_all(&buffer[..length])?,
        }
    }
}
