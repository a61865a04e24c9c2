//! Connections, to and from the frames that carry them.

use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use socket2::Socket;

use super::channel::{Channel, Frame, invalid, out_of_turn};
use super::format::{ConnectionRecord, Message, Progress, SideRecord};
use crate::net::stream::{self, ResetOnDrop};
use crate::pool::{Admission, Lease, ListenerState, Moment, PoolState, Refusal};
use crate::proxy::{
    Client, ConnectionInfo, DetachedConnection, DetachedRelay, DetachedSide, Request, RoutedClient,
    Shared,
};
use crate::ring::Key;

const CONNECTIONS_IN_A_FRAME: usize = 125;

/// The parcels stay whole, so that they can be carried on with if the other process fails.
pub fn send(channel: &Channel, parcels: &[DetachedConnection]) -> io::Result<()> {
    for group in parcels.chunks(CONNECTIONS_IN_A_FRAME) {
        let (mut descriptors, mut bytes) = (Vec::new(), Vec::<&[u8]>::new());
        for parcel in group {
            match parcel {
                DetachedConnection::Waiting(caller) => {
                    descriptors.push(caller.socket.as_fd());
                    bytes.push(&caller.request.early);
                }
                DetachedConnection::Relay(parts) => {
                    descriptors.extend(parts.0.0.iter().map(|side| side.socket.as_fd()));
                    bytes.extend(parts.0.0.iter().map(|side| &side.held[..]));
                }
            }
        }
        let connections = group.iter().map(record).collect();
        channel.send(&Message::Connections { connections }, &descriptors, &bytes)?;
    }
    Ok(())
}

/// Closes this process's descriptors of connections that are now another's, unseen by the peers.
pub fn release(parcels: Vec<DetachedConnection>) {
    for parcel in parcels {
        if let DetachedConnection::Waiting(caller) = parcel {
            drop(caller.socket.into_inner());
        }
    }
}

/// Resets connections that no process will carry on, so that none passes for finished.
pub fn abandon(parcels: Vec<DetachedConnection>) {
    for parcel in parcels {
        if let DetachedConnection::Relay(parts) = parcel {
            for side in &parts.0.0 {
                stream::reset_on_close(&side.socket);
            }
        }
    }
}

fn record(parcel: &DetachedConnection) -> ConnectionRecord {
    let (client, pool, progress) = match parcel {
        DetachedConnection::Waiting(caller) => {
            let progress = Progress::Waiting {
                destination: caller.request.destination,
                postgres_tls: caller.request.postgres_tls,
                early: caller.request.early.len(),
            };
            (&caller.client, &caller.request.pool.state, progress)
        }
        DetachedConnection::Relay(parts) => {
            let (DetachedRelay(sides), info) = &**parts;
            let progress = Progress::Relaying {
                upstream: info.lease.upstream().name.clone(),
                displaced: info.displaced,
                moves_at: Some(info.moves_at).filter(|&at| at != Moment::NEVER),
                timeouts: info.timeouts,
                last_active: info.last_active,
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
        listener: client.admission.listener().address.clone(),
        client: client.address,
        server_name: client
            .server_name
            .as_ref()
            .map(|name| name.as_str().to_owned()),
        arrived: client.arrived,
        pool: pool.name.clone(),
        progress,
    }
}

/// A connection that has arrived. Dropping it does nothing that its peers could see.
pub struct Arrival {
    record: ConnectionRecord,
    /// Each socket with the bytes read from it.
    sides: Vec<(Socket, Vec<u8>)>,
}

/// Takes a `Connections` frame apart.
pub fn unpack(frame: Frame) -> io::Result<Vec<Arrival>> {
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
        Some(Arrival { record, sides })
    };
    let arrivals: Option<_> = connections.into_iter().map(arrival).collect();
    arrivals.ok_or_else(|| invalid("a connection came without its sockets or bytes"))
}

/// Gives each its places in this process. A relay whose listener, pool or upstream is no longer in
/// the file runs to its end all the same. A client that waits for a pool that is gone is refused.
pub fn admit(arrivals: Vec<Arrival>, shared: &Shared) -> Vec<DetachedConnection> {
    let snapshot = shared.snapshot.load_full();
    let frontends: HashMap<&str, _> = snapshot
        .frontends
        .iter()
        .map(|f| (f.state.address.as_str(), f))
        .collect();
    let parcel = |Arrival { record, sides }| {
        let frontend = frontends.get(record.listener.as_str());
        let listener = match frontend {
            Some(frontend) => frontend.state.clone(),
            None => ListenerState::new(record.listener, shared.gate.clone(), 0),
        };
        let limited =
            frontend.is_some_and(|frontend| frontend.max_connections_per_client.is_some());
        let client = Client {
            admission: Admission::force(listener, limited.then(|| Client::ip_of(record.client))),
            address: record.client,
            // The name has lost its last dot already, and must not lose another.
            server_name: record
                .server_name
                .map(|name| Box::new(Key::name((name + ".").as_bytes()))),
            arrived: record.arrived,
        };
        let (pool, mut sides) = (snapshot.pool(&record.pool), sides.into_iter());
        Some(match record.progress {
            Progress::Waiting {
                destination,
                postgres_tls,
                ..
            } => {
                let (socket, early) = sides.next()?;
                let socket = ResetOnDrop::new(socket);
                if pool.is_none() {
                    client.admission.listener().refused.add(Refusal::NoRoute, 1);
                }
                DetachedConnection::Waiting(Box::new(RoutedClient {
                    socket,
                    client,
                    request: Request {
                        pool: pool?.clone(),
                        destination,
                        early: early[..].into(),
                        postgres_tls,
                    },
                }))
            }
            Progress::Relaying {
                upstream,
                displaced,
                moves_at,
                timeouts,
                last_active,
                sides: records,
            } => {
                let state: Arc<PoolState> =
                    pool.map_or_else(|| PoolState::new(&record.pool), |pool| pool.state.clone());
                let mut side = |SideRecord { stage, fault, .. }: &SideRecord| {
                    let (socket, held) = sides.next()?;
                    Some(DetachedSide {
                        socket,
                        state: *stage,
                        failure: *fault,
                        held,
                    })
                };
                let halted = DetachedRelay([side(&records[0])?, side(&records[1])?]);
                let info = ConnectionInfo {
                    client,
                    lease: Lease::force(state.upstream(&upstream)),
                    displaced,
                    moves_at: moves_at.unwrap_or(Moment::NEVER),
                    timeouts,
                    last_active,
                    bytes: records.map(|side| side.read),
                };
                DetachedConnection::Relay(Box::new((halted, info)))
            }
        })
    };
    arrivals.into_iter().filter_map(parcel).collect()
}
