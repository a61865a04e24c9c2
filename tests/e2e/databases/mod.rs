//! Native checks and roles, against real servers.

mod mysql;
mod servers;

use crate::network::pool_of;
use crate::support::*;
