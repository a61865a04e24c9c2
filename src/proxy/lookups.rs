//! Finds the upstreams that one client is connected to, for a cancel request.
//!
//! No index is kept, since that would cost every connection. A worker answers all the questions
//! that have piled up with one scan of its table, so a flood of them costs no more than a few.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::Duration;

use tokio::sync::Notify;

use super::command::Lookup;
use super::table::ConnectionTable;

#[derive(Default)]
pub struct Lookups {
    waiting: RefCell<Vec<Lookup>>,
    added: Notify,
}

impl Lookups {
    pub fn add(&self, lookup: Lookup) {
        self.waiting.borrow_mut().push(lookup);
        self.added.notify_one();
    }

    pub async fn answer_forever(&self, table: &ConnectionTable) {
        loop {
            self.added.notified().await;
            let lookups = self.waiting.take();
            let asked = lookups
                .iter()
                .map(|lookup| (lookup.listener, lookup.client));
            let mut found: HashMap<_, HashMap<_, _>> =
                asked.map(|key| (key, HashMap::new())).collect();
            let visit = |key| {
                let Some(connection) = table.get(key) else {
                    return;
                };
                let (client, lease) = (&connection.info.client, &connection.info.lease);
                if let Some(dialled) = found.get_mut(&(client.admission.listener().id, client.ip()))
                {
                    let address = lease.address();
                    dialled.insert(address.id, (lease.upstream().pool.id, address.clone()));
                }
            };
            table.scan(visit).await;
            for lookup in lookups {
                for dialled in found[&(lookup.listener, lookup.client)].values() {
                    let _ = lookup.answers.send(dialled.clone());
                }
            }
            // Resting in proportion keeps the cost of scans the same for any number of connections.
            tokio::time::sleep(Duration::from_millis(1 + table.capacity() as u64 / 1000)).await;
        }
    }
}
