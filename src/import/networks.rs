//! Client networks: reading them, and sorting them into groups that no rule tells apart.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::findings::{Budget, Result, quoted};
use super::model::parse_number;

pub fn everyone() -> Vec<IpNet> {
    let families: [IpAddr; 2] = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
    families.map(|ip| IpNet::new_assert(ip, 0)).into()
}

/// An address, with a prefix length, a dotted mask or neither.
pub fn parse(text: &str) -> Result<IpNet> {
    let parsed = || {
        let Some((address, mask)) = text.split_once('/') else {
            return text.parse::<IpAddr>().ok().map(IpNet::from);
        };
        let address = address.parse().ok()?;
        match mask.parse() {
            Ok(mask) => IpNet::with_netmask(address, IpAddr::V4(mask)).ok(),
            Err(_) => IpNet::new(address, parse_number(mask).ok()?).ok(),
        }
    };
    let network = parsed().map(|network| unmapped(network.trunc()));
    network.ok_or_else(|| format!("{} is not an IP address or a network", quoted(text)))
}

/// ringlb sees an IPv4-mapped client as IPv4.
fn unmapped(network: IpNet) -> IpNet {
    match (network.addr(), network.addr().to_canonical()) {
        (IpAddr::V6(_), plain @ IpAddr::V4(_)) => {
            IpNet::new_assert(plain, network.prefix_len().saturating_sub(96))
        }
        _ => network,
    }
}

/// The clients in `networks`, less those in the groups below it.
pub struct Group {
    pub parent: Option<usize>,
    pub networks: Vec<IpNet>,
    /// The lists, by index, that hold these clients.
    pub lists: BTreeSet<usize>,
}

/// The first group is the clients that no list holds, and every group comes after its parent.
pub fn groups(lists: &[&[IpNet]], budget: &Budget) -> Result<Vec<Group>> {
    // This order puts a network before those inside it.
    let mut listed_in = BTreeMap::<_, (IpNet, Vec<usize>)>::new();
    for (index, list) in lists.iter().enumerate() {
        budget.keep(list.len())?;
        for &network in *list {
            let entry = listed_in.entry((network.network(), network.prefix_len()));
            entry.or_insert((network, Vec::new())).1.push(index);
        }
    }
    let mut groups = vec![Group {
        parent: None,
        networks: Vec::new(),
        lists: BTreeSet::new(),
    }];
    let mut known = HashMap::new();
    let mut around: Vec<(IpNet, usize)> = Vec::new();
    for (network, mut added) in listed_in.into_values() {
        while around
            .pop_if(|(outer, _)| !outer.contains(&network))
            .is_some()
        {}
        let parent = around.last().map_or(0, |&(_, group)| group);
        added.retain(|list| !groups[parent].lists.contains(list));
        if added.is_empty() {
            continue;
        }
        let index = *known.entry((parent, added.clone())).or_insert(groups.len());
        if index == groups.len() {
            budget.keep(groups[parent].lists.len())?;
            groups.push(Group {
                parent: Some(parent),
                networks: Vec::new(),
                lists: groups[parent].lists.iter().copied().chain(added).collect(),
            });
        }
        groups[index].networks.push(network);
        around.push((network, index));
    }
    Ok(groups)
}

/// Adds to `rest` what `holes` leave of `network`.
pub fn subtract(network: IpNet, holes: &[IpNet], rest: &mut Vec<IpNet>, budget: &Budget) -> Result {
    budget.spend(holes.len() + Budget::ITEM)?;
    let inside = holes.iter().copied().filter(|hole| network.contains(hole));
    let inside: Vec<_> = inside.collect();
    if inside.is_empty() {
        rest.push(network);
    } else if !inside.contains(&network) {
        for half in network
            .subnets(network.prefix_len() + 1)
            .into_iter()
            .flatten()
        {
            subtract(half, &inside, rest, budget)?;
        }
    }
    Ok(())
}

/// One address goes without its prefix length.
pub fn show(network: &IpNet) -> String {
    match network.prefix_len() == network.max_prefix_len() {
        true => network.addr().to_string(),
        false => network.to_string(),
    }
}
