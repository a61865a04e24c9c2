//! A question on the wire, and what a server's reply to it says.

use std::io;

use hickory_proto::op::{Edns, Header, Message, MessageType, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

/// What fits in one packet on any IPv6 link.
const EDNS_PAYLOAD: u16 = 1232;

pub struct Request {
    id: u16,
    query: Query,
    pub has_edns: bool,
    pub bytes: Vec<u8>,
}

pub struct Reply {
    pub code: ResponseCode,
    /// The server says that it is truncated, or it ends inside its answers.
    pub is_truncated: bool,
    /// The server neither knows the zone nor asks others, so its lack of records means nothing.
    pub is_referral: bool,
    /// It has an SOA record, and so denies records at the end of any aliases (RFC 2308, 2.2).
    pub has_soa: bool,
    pub answers: Vec<Record>,
    pub additionals: Vec<Record>,
    pub length: usize,
}

impl Request {
    pub fn new(query: &Query, has_edns: bool) -> io::Result<Self> {
        let mut message = Message::query();
        message.metadata.recursion_desired = true;
        message.add_query(query.clone());
        if has_edns {
            let mut edns = Edns::new();
            edns.set_max_payload(EDNS_PAYLOAD);
            message.set_edns(edns);
        }
        Ok(Self {
            id: message.metadata.id,
            query: query.clone(),
            has_edns,
            bytes: message.to_vec().map_err(io::Error::other)?,
        })
    }

    /// `None` unless `bytes` are a reply to this request. As in the C library, damage behind the
    /// answers does not spoil them.
    pub fn read_reply(&self, bytes: &[u8]) -> Option<Reply> {
        let mut decoder = BinDecoder::new(bytes);
        let Header { metadata, counts } = Header::read(&mut decoder).ok()?;
        let code = metadata.response_code;
        let is_ours = match counts.queries {
            // A server that cannot read the question does not repeat it.
            0 => is_error(code) || metadata.truncation,
            1 => Query::read(&mut decoder).ok()? == self.query,
            _ => false,
        };
        if !is_ours || metadata.id != self.id || metadata.message_type != MessageType::Response {
            return None;
        }
        let mut section = |count: u16| -> Vec<Record> {
            let records = (0..count).map_while(|_| Record::read(&mut decoder).ok());
            records.collect()
        };
        let [answers, authorities, additionals] =
            [counts.answers, counts.authorities, counts.additionals].map(&mut section);
        let has_soa = (authorities.iter()).any(|record| record.record_type() == RecordType::SOA);
        let may_know = metadata.authoritative || metadata.recursion_available || has_soa;
        Some(Reply {
            code,
            is_truncated: metadata.truncation || answers.len() < counts.answers.into(),
            is_referral: code == ResponseCode::NoError && answers.is_empty() && !may_know,
            has_soa,
            answers,
            additionals,
            length: bytes.len(),
        })
    }
}

/// Whether the code tells nothing about the name.
pub fn is_error(code: ResponseCode) -> bool {
    !matches!(code, ResponseCode::NoError | ResponseCode::NXDomain)
}

impl Reply {
    pub fn count(&self, kind: RecordType) -> usize {
        let answers = self.answers.iter();
        answers.filter(|r| r.record_type() == kind).count()
    }

    /// The name that `name` is an alias of, and for how many seconds.
    pub fn alias_of(&self, name: &Name) -> Option<(Name, u32)> {
        self.answers.iter().find_map(|record| match &record.data {
            RData::CNAME(target) if record.name == *name => Some((target.0.clone(), record.ttl)),
            _ => None,
        })
    }
}
