//! Connections, to and from the frames that carry them.

use std::io;
use std::os::fd::AsFd;

use socket2::Socket;

use super::channel::{Channel, Frame, invalid, out_of_turn};
use super::format::{ConnectionRecord, Message, Progress, SideRecord};
use crate::config::Endpoint;
use crate::control::Controller;
use crate::net::inbound::unmapped;
use crate::net::stream::{self, ResetOnDrop};
use crate::pool::{Admission, Detour, Moment, Refusal, Snapshot};
use crate::proxy::{
    Client, ConnectionInfo, DetachedConnection, DetachedRelay, DetachedSide, FirstByteWait,
    Request, RoutedClient, Shared,
};
use crate::ring::Key;

const CONNECTIONS_IN_A_FRAME: usize = 125;

/// The connections stay whole, so that they can be carried on with if the other process fails.
pub(super) fn send(
    channel: &Channel,
    connections: &[DetachedConnection],
    snapshot: &Snapshot,
) -> io::Result<()> {
    for group in connections.chunks(CONNECTIONS_IN_A_FRAME) {
        let (mut descriptors, mut bytes) = (Vec::new(), Vec::<&[u8]>::new());
        for connection in group {
            match connection {
                DetachedConnection::Waiting(routed) => {
                    descriptors.push(routed.socket.as_fd());
                    bytes.push(&routed.request.early);
                }
                DetachedConnection::Relay(parts) => {
                    descriptors.extend(parts.0.0.iter().map(|side| side.socket.as_fd()));
                    bytes.extend(parts.0.0.iter().map(|side| &side.held[..]));
                }
            }
        }
        bytes.extend(group.iter().filter_map(|connection| match connection {
            DetachedConnection::Relay(parts) => Some(parts.1.first_byte.kept()),
            DetachedConnection::Waiting(_) => None,
        }));
        let connections = group.iter().map(|one| record(one, snapshot)).collect();
        channel.send(&Message::Connections { connections }, &descriptors, &bytes)?;
    }
    Ok(())
}

/// Closes this process's descriptors of connections that are now another's, unseen by the peers.
pub fn release(connections: Vec<DetachedConnection>) {
    for connection in connections {
        if let DetachedConnection::Waiting(routed) = connection {
            drop(routed.socket.into_inner());
        }
    }
}

/// Resets connections that no process will carry on, so that none passes for finished.
pub fn abandon(connections: Vec<DetachedConnection>) {
    for connection in connections {
        if let DetachedConnection::Relay(parts) = connection {
            for side in &parts.0.0 {
                stream::reset_on_close(&side.socket);
            }
        }
    }
}

fn record(connection: &DetachedConnection, snapshot: &Snapshot) -> ConnectionRecord {
    let (client, pool, progress) = match connection {
        DetachedConnection::Waiting(routed) => {
            let progress = Progress::Waiting {
                destination: routed.request.destination,
                tlvs: routed.request.tlvs.to_vec(),
                postgres_tls: routed.request.postgres_tls,
                early: routed.request.early.len(),
                retry_until: routed.request.retry_until,
            };
            (&routed.client, &routed.request.pool.state, progress)
        }
        DetachedConnection::Relay(parts) => {
            let (DetachedRelay(sides), info) = &**parts;
            let pool = snapshot.pool(info.lease.upstream().pool.id);
            let progress = Progress::Relaying {
                upstream: info.lease.upstream().name.get(),
                address: Some(info.lease.address().endpoint.to_string()),
                displaced: info.lease.detour == Some(Detour::Load),
                passed_over: pool
                    .and_then(|pool| Some(pool.passed_over(&info.lease)?.name.clone())),
                moves_at: Some(info.moves_at).filter(|&at| at != Moment::NEVER),
                timeouts: info.timeouts,
                last_active: info.last_active,
                first_byte: info.first_byte.record().map(Box::new),
                sides: [0, 1].map(|side| SideRecord {
                    stage: sides[side].state,
                    fault: sides[side].failure,
                    read: info.bytes[side],
                    held: sides[side].held.len(),
                }),
            };
            (&info.client, &info.lease.upstream().pool, progress)
        }
    };
    ConnectionRecord {
        id: Some(client.id),
        listener: client.admission.listener().address.get().to_string(),
        client: client.address,
        server_name: client
            .server_name
            .as_ref()
            .map(|name| name.as_str().to_owned()),
        arrived: client.arrived,
        pool: pool.name.get().to_string(),
        progress,
    }
}

/// A connection that has arrived. Dropping it does nothing that its peers could see.
pub struct Arrival {
    record: ConnectionRecord,
    /// Each socket with the bytes read from it.
    sides: Vec<(Socket, Vec<u8>)>,
    first_byte: FirstByteWait,
}

/// Takes a `Connections` frame apart.
pub(super) fn unpack(frame: Frame) -> io::Result<Vec<Arrival>> {
    let Message::Connections { connections } = frame.message else {
        return Err(out_of_turn());
    };
    let (mut descriptors, mut bytes) = (frame.descriptors.into_iter(), &frame.bytes[..]);
    let mut side = |length: usize| {
        let held = bytes.split_off(..length)?;
        Some((Socket::from(descriptors.next()?), held.to_vec()))
    };
    let arrival = |record: ConnectionRecord| {
        let sides = match &record.progress {
            Progress::Waiting { early, .. } => vec![side(*early)?],
            Progress::Relaying { sides, .. } => vec![side(sides[0].held)?, side(sides[1].held)?],
        };
        Some(Arrival {
            record,
            sides,
            first_byte: FirstByteWait::default(),
        })
    };
    let incomplete = || invalid("a connection came without its sockets or bytes");
    let arrivals: Option<Vec<_>> = connections.into_iter().map(arrival).collect();
    let mut arrivals = arrivals.ok_or_else(incomplete)?;
    for arrival in &mut arrivals {
        if let Progress::Relaying {
            first_byte: Some(record),
            ..
        } = &arrival.record.progress
        {
            let kept = bytes.split_off(..record.kept).ok_or_else(incomplete)?;
            arrival.first_byte = FirstByteWait::from_record(record, kept);
        }
    }
    Ok(arrivals)
}

/// Gives each its places in this process. A relay whose listener, pool or upstream is no longer in
/// the file runs to its end all the same. A client that waits is routed by this process's file.
pub fn admit(
    arrivals: Vec<Arrival>,
    shared: &Shared,
    controller: &mut Controller,
) -> Vec<DetachedConnection> {
    let snapshot = shared.snapshot.load_full();
    let connection = |Arrival {
                          record,
                          sides,
                          first_byte,
                      }| {
        let listener = controller.adopt_listener(record.listener);
        let frontend = snapshot.frontend(listener.id);
        let limited =
            frontend.is_some_and(|frontend| frontend.max_connections_per_client.is_some());
        let client = Client {
            is_tcp: false,
            id: record.id.unwrap_or_else(|| shared.next_id()),
            admission: Admission::force(listener, limited.then(|| Client::ip_of(record.client))),
            address: record.client,
            // The name has lost its last dot already, and must not lose another.
            server_name: record
                .server_name
                .map(|name| Box::new(Key::name((name + ".").as_bytes()))),
            arrived: record.arrived,
        };
        let (pool, mut sides) = (controller.adopt_pool(&record.pool), sides.into_iter());
        Some(match record.progress {
            Progress::Waiting {
                destination,
                tlvs,
                postgres_tls,
                retry_until,
                ..
            } => {
                let (socket, early) = sides.next()?;
                let socket = ResetOnDrop::new(socket);
                // Any pool of the listener will do until the client is routed again.
                let routed = || snapshot.pool(frontend?.routing.any_pool()?);
                let pool = snapshot.pool(pool.id).or_else(routed);
                if pool.is_none() {
                    client.admission.listener().refused.add(Refusal::NoRoute, 1);
                }
                DetachedConnection::Waiting(Box::new(RoutedClient {
                    socket,
                    client,
                    request: Request {
                        pool: pool?.clone(),
                        just_routed: false,
                        destination,
                        tlvs: tlvs[..].into(),
                        early: early[..].into(),
                        retry_until,
                        postgres_tls,
                    },
                }))
            }
            Progress::Relaying {
                upstream,
                address,
                displaced,
                passed_over,
                moves_at,
                timeouts,
                last_active,
                sides: records,
                ..
            } => {
                let mut side = |SideRecord { stage, fault, .. }: &SideRecord| {
                    let (socket, held) = sides.next()?;
                    Some(DetachedSide {
                        socket,
                        state: *stage,
                        failure: *fault,
                        held,
                    })
                };
                let relay = DetachedRelay([side(&records[0])?, side(&records[1])?]);
                let endpoint = dialled(address, &relay.0[1].socket);
                let detour = (displaced, passed_over.as_ref());
                let info = ConnectionInfo {
                    client,
                    lease: controller.adopt_lease(&pool, &upstream, endpoint, detour),
                    moves_at: moves_at.unwrap_or(Moment::NEVER),
                    timeouts,
                    last_active,
                    bytes: records.map(|side| side.read),
                    first_byte,
                };
                DetachedConnection::Relay(Box::new((relay, info)))
            }
        })
    };
    arrivals.into_iter().filter_map(connection).collect()
}

/// The address that a connection's record names, or else the peer of its upstream's socket.
fn dialled(recorded: Option<String>, socket: &Socket) -> Endpoint {
    if let Some(text) = recorded {
        let path = || Endpoint::Unix(text.strip_prefix("unix:").unwrap_or(&text).into());
        return Endpoint::parse_tcp(&text).unwrap_or_else(path);
    }
    let peer = socket.peer_addr().ok();
    match peer.as_ref().and_then(|peer| peer.as_socket()) {
        Some(address) => Endpoint::Tcp(unmapped(address)),
        None => {
            let path = peer.as_ref().and_then(|peer| peer.as_pathname());
            Endpoint::Unix(path.map(Into::into).unwrap_or_default())
        }
    }
}
