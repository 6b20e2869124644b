//! A relay to Postgres on loopback that can go silent, as a network does: it closes nothing.

use std::sync::{Arc, Mutex};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};
use url::Url;

use super::Rig;

#[derive(Default)]
pub struct Relay(Mutex<State>);

#[derive(Default)]
struct State {
    connections: Vec<Connection>,
    is_cut: bool,
    swallows: Option<&'static str>,
}

#[derive(Clone, Copy, Default)]
struct Connection {
    is_open: bool,
    is_the_queues: bool,
    falls_silent_after_a_reply: bool,
    is_silent: bool,
}

impl Relay {
    /// The rig's commands then go through it.
    pub async fn before(rig: &mut Rig) -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut url: Url = rig.url.parse().unwrap();
        let (upstream, relay) = (url.port().unwrap(), Arc::new(Self::default()));
        url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
        rig.set("database.url", url.as_str());
        let shared = relay.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let server = TcpStream::connect(("127.0.0.1", upstream)).await.unwrap();
                tokio::spawn(shared.clone().carry(client, server));
            }
        });
        relay
    }

    /// Every connection that is open, or is opened before `mend`, is silent for good.
    pub fn cut(&self) {
        let mut state = self.0.lock().unwrap();
        state.is_cut = true;
        state.connections.iter_mut().for_each(|it| it.is_silent = true);
    }

    pub fn mend(&self) {
        let mut state = self.0.lock().unwrap();
        (state.is_cut, state.swallows) = (false, None);
    }

    /// Each of the queue's connections falls silent once it has delivered its next rows.
    pub fn cut_the_queue_after_a_reply(&self) {
        let mut state = self.0.lock().unwrap();
        state
            .connections
            .iter_mut()
            .for_each(|it| it.falls_silent_after_a_reply = it.is_the_queues);
    }

    /// A connection falls silent when it sends `text`.
    pub fn swallow(&self, text: &'static str) {
        self.0.lock().unwrap().swallows = Some(text);
    }

    /// Those that the client has not given up on yet.
    pub fn silent_connections(&self) -> usize {
        self.0.lock().unwrap().connections.iter().filter(|it| it.is_open && it.is_silent).count()
    }

    async fn carry(self: Arc<Self>, mut client: TcpStream, mut server: TcpStream) {
        let index = {
            let state = &mut *self.0.lock().unwrap();
            let new =
                Connection { is_open: true, is_silent: state.is_cut, ..Connection::default() };
            state.connections.push(new);
            state.connections.len() - 1
        };
        [&client, &server].iter().for_each(|socket| socket.set_nodelay(true).unwrap());
        let (mut up, mut down) = (vec![0; 1 << 16], vec![0; 1 << 16]);
        loop {
            let is_silent = self.0.lock().unwrap().connections[index].is_silent;
            tokio::select! {
                read = client.read(&mut up) => match read {
                    Ok(count @ 1..) if self.passes_up(index, &up[..count]) => {
                        _ = server.write_all(&up[..count]).await
                    }
                    Ok(1..) => {}
                    _ => break,
                },
                read = server.read(&mut down), if !is_silent => match read {
                    Ok(count @ 1..) if self.passes_down(index, &down[..count]) => {
                        _ = client.write_all(&down[..count]).await
                    }
                    _ if self.0.lock().unwrap().connections[index].is_silent => {}
                    _ => break,
                },
            }
        }
        self.0.lock().unwrap().connections[index].is_open = false;
    }

    fn passes_up(&self, index: usize, bytes: &[u8]) -> bool {
        let state = &mut *self.0.lock().unwrap();
        let connection = &mut state.connections[index];
        connection.is_the_queues |= has(bytes, "force_generic_plan");
        connection.is_silent |= state.swallows.is_some_and(|text| has(bytes, text));
        !connection.is_silent
    }

    fn passes_down(&self, index: usize, bytes: &[u8]) -> bool {
        let connection = &mut self.0.lock().unwrap().connections[index];
        let passes = !connection.is_silent;
        connection.is_silent |= connection.falls_silent_after_a_reply && has(bytes, "SELECT ");
        passes
    }
}

fn has(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}
