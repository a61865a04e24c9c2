//! The model of the data path: clients that wait, dial and stay connected.

use super::client::{Client, Clients, Connection};
use super::client_rules;
use super::file::{File, REBALANCE, listener_address};
use super::process::{Process, Surroundings};
use super::rule::{Checked, ensure};
use super::schedule::Visitor;
use super::world::Condition;
use crate::control::Event;
use crate::pool::{
    Admission, ClientFailure, Detour, EarlyEnd, EarlyFailure, Moment, Pick, PoolId, Review, Route,
    Snapshot,
};

const CONNECT_TIMEOUT: u64 = 2000;

impl Clients {
    pub fn accept(
        &mut self,
        visitor: Visitor,
        file: &File,
        process: &Process,
        now: Moment,
    ) -> Checked {
        let Some(frontend) = visitor.frontend(&process.snapshot) else {
            return Ok(());
        };
        let mut admission = frontend.reserve(usize::MAX).ok().unwrap();
        let admitted = frontend.admit(&mut admission, visitor.ip(), now).is_ok();
        let same = |c: &&Client| {
            (c.visitor.listener, c.visitor.client) == (visitor.listener, visitor.client)
        };
        let open = self.0.iter().filter(same).count();
        let limit = file.listeners[visitor.listener]
            .as_ref()
            .and_then(|l| l.per_client);
        let has_room = limit.is_none_or(|limit| open < limit);
        ensure!(
            Counts,
            admitted == has_room,
            "{visitor:?} has {open} open, and admitted is {admitted}"
        );
        self.0.extend(admitted.then_some(Client {
            visitor,
            admission,
            tried: Vec::new(),
            hung_up: Vec::new(),
            connection: None,
        }));
        Ok(())
    }

    /// Has each client that has no address yet pick one.
    pub fn pick(
        &mut self,
        file: &File,
        process: &mut Process,
        around: &mut Surroundings,
    ) -> Checked {
        let (snapshot, mut index) = (process.snapshot.clone(), 0);
        while let Some(client) = self.0.get(index) {
            let visitor = client.visitor;
            let pool = match (&client.connection, visitor.route(&snapshot)) {
                (None, Some(Route::Now(pool))) => pool,
                (None, None) => {
                    self.0.remove(index);
                    continue;
                }
                _ => {
                    index += 1;
                    continue;
                }
            };
            let pick = pool.pick(&visitor.key(), &client.tried);
            let placed = client_rules::check_pick(&pick, pool, client, self, file, process)?;
            match (pick, placed) {
                (Pick::Placed(lease), Some(placed)) => {
                    let condition = around.world.condition(&lease.address().endpoint);
                    let took = match condition {
                        Condition::Silent => CONNECT_TIMEOUT,
                        _ => around.latency(20..700),
                    };
                    self.0[index].connection = Some(Connection {
                        lease,
                        placed,
                        dialling: Some((around.now.plus_millis(took), condition)),
                        moves_at: Moment::NEVER,
                    });
                }
                (Pick::Nowhere, _) => self
                    .0
                    .remove(index)
                    .report_hang_ups(false, process, around.now),
                _ => index += 1,
            }
        }
        Ok(())
    }

    pub fn wake_at(&self) -> Moment {
        let due = |(_, c): (_, &Connection)| c.dialling.map_or(c.moves_at, |(at, _)| at);
        self.connections().map(due).min().unwrap_or(Moment::NEVER)
    }

    /// Ends one connect or makes one move that is due. Returns whether there was any.
    pub fn advance(&mut self, process: &mut Process, now: Moment) -> Checked<bool> {
        let is_due = |c: &Connection| c.dialling.map_or(c.moves_at, |(at, _)| at) <= now;
        let Some(index) = self
            .0
            .iter()
            .position(|c| c.connection.as_ref().is_some_and(is_due))
        else {
            return Ok(false);
        };
        let client = &mut self.0[index];
        let connection = client.connection.as_mut().unwrap();
        let (address, snapshot) = (connection.lease.address().clone(), process.snapshot.clone());
        let history = process.histories.of(address.id);
        match connection.dialling.take() {
            None => {
                connection.moves_at = Moment::NEVER;
                if client.review(&snapshot)? == Review::Move {
                    self.0.remove(index);
                }
                return Ok(true);
            }
            Some((_, Condition::Refusing | Condition::Silent)) => {
                history.failed_connects += 1;
                connection.lease.note_failed_connect();
                let failure = ClientFailure::Connect("connection refused".into());
                process
                    .controller
                    .handle(Event::ClientFailed(address.id, failure), now);
            }
            Some((_, condition)) => {
                connection.lease.note_connect(Default::default());
                history.failed_connects = 0;
                if condition == Condition::HangingUp {
                    history.ever_hung_up = true;
                    client.hung_up.push(address.clone());
                } else {
                    address.note_reply();
                    history.saved_clients.clear();
                    client.report_hang_ups(true, process, now);
                    if !client.follow_rules(&snapshot, now)? {
                        self.0.remove(index);
                    }
                    return Ok(true);
                }
            }
        }
        client.connection = None;
        client.tried.push(address);
        Ok(true)
    }

    pub fn review(&mut self, pools: &[PoolId], snapshot: &Snapshot, now: Moment) -> Checked {
        let is_asked =
            |c: &Connection| c.dialling.is_none() && pools.contains(&c.lease.upstream().pool.id);
        for index in (0..self.0.len()).rev() {
            let client = &mut self.0[index];
            if client.connection.as_ref().is_some_and(is_asked)
                && !client.follow_rules(snapshot, now)?
            {
                self.0.remove(index);
            }
        }
        Ok(())
    }

    pub fn count_towards_limits(&mut self, snapshot: &Snapshot) {
        for client in &mut self.0 {
            let frontend = snapshot.frontend(client.admission.listener().id);
            if frontend.is_some_and(|frontend| frontend.max_connections_per_client.is_some()) {
                client.admission.count_as(client.visitor.ip());
            }
        }
    }

    /// Moves every client to the process that takes over, by names only.
    pub fn hand_over(&mut self, old: &Snapshot, new: &mut Process) {
        let controller = &mut new.controller;
        for client in &mut self.0 {
            let listener = controller.adopt_listener(listener_address(client.visitor.listener));
            client.admission = Admission::force(listener, None);
            client.hung_up.clear();
            let Some(connection) = &mut client.connection else {
                continue;
            };
            let (lease, upstream) = (&connection.lease, connection.lease.upstream());
            let passed_over = connection
                .pool(old)
                .and_then(|pool| pool.passed_over(lease));
            let detour = (
                lease.detour == Some(Detour::Load),
                passed_over.map(|m| &m.name),
            );
            let pool = controller.adopt_pool(&upstream.pool.name.get());
            let endpoint = connection.endpoint().clone();
            connection.lease =
                controller.adopt_lease(&pool, &upstream.name.get(), endpoint, detour);
            // A connect ends in the old process, under its rules.
            connection.placed.ejected &= connection.dialling.is_none();
        }
        self.count_towards_limits(&new.snapshot);
    }
}

impl Client {
    fn review(&self, snapshot: &Snapshot) -> Checked<Review> {
        let connection = self.connection.as_ref().unwrap();
        let Some(pool) = connection.pool(snapshot) else {
            return Ok(Review::Keep);
        };
        let review = pool.review(&connection.lease, || self.visitor.key());
        client_rules::check_review(review, pool, self.visitor, connection)?;
        Ok(review)
    }

    /// Returns whether it stays connected.
    fn follow_rules(&mut self, snapshot: &Snapshot, now: Moment) -> Checked<bool> {
        let review = self.review(snapshot)?;
        if let (Review::Move, Some(connection)) = (review, &mut self.connection) {
            connection.moves_at = connection.moves_at.min(now.plus_millis(REBALANCE));
        }
        Ok(!matches!(review, Review::Close(_)))
    }

    fn report_hang_ups(&mut self, served_elsewhere: bool, process: &mut Process, now: Moment) {
        for address in self.hung_up.drain(..) {
            let client = self.visitor.ip();
            let saved = &mut process.histories.of(address.id).saved_clients;
            saved.extend(served_elsewhere.then_some(client));
            let failure = ClientFailure::Early(EarlyFailure {
                client,
                how: EarlyEnd::HungUp,
                served_elsewhere,
                hello: Some([22, 3, 1].into()),
                postgres_tls: false,
            });
            process
                .controller
                .handle(Event::ClientFailed(address.id, failure), now);
        }
    }
}
