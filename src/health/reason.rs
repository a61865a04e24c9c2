//! The errors of an open connection, those of TLS above all, in plain words.

use std::fmt::Debug;
use std::io;

use rustls::{AlertDescription, CertificateError, Error, PeerMisbehaved};

use super::failure::Failure;
use crate::net::outbound;

pub const WANTS_CERTIFICATE: &str = "the server demands a client certificate";

pub fn tls_error(error: &io::Error) -> Option<&Error> {
    error.get_ref()?.downcast_ref()
}

/// What an error on an open connection means, with or without TLS.
pub fn failure(error: &io::Error) -> Failure {
    let no_answer = |reason: &str| Failure::NoAnswer(reason.to_owned());
    match tls_error(error) {
        None if error.kind() == io::ErrorKind::UnexpectedEof => no_answer("connection closed"),
        None => no_answer(&outbound::describe(error)),
        Some(Error::InvalidMessage(_)) => no_answer("the reply is not TLS"),
        Some(Error::InvalidCertificate(fault)) => {
            Failure::Unhealthy(format!("certificate {}", describe_certificate(fault)))
        }
        Some(Error::AlertReceived(AlertDescription::CertificateRequired)) => {
            Failure::Unhealthy(WANTS_CERTIFICATE.to_owned())
        }
        Some(Error::AlertReceived(alert)) => no_answer(&describe_alert(*alert)),
        Some(error) if is_unsupported_key(error) => {
            Failure::Unhealthy("the check supports the server's kind of key only in TLS 1.3".into())
        }
        Some(Error::PeerIncompatible(why)) => {
            Failure::Unhealthy(format!("the server is incompatible: {}", words(why)))
        }
        Some(Error::PeerMisbehaved(how)) => {
            Failure::Unhealthy(format!("the server broke the protocol: {}", words(how)))
        }
        Some(other) => no_answer(&words(other)),
    }
}

/// Whether a TLS 1.2 server signed with a key that rustls cannot match to a cipher.
pub fn is_unsupported_key(error: &Error) -> bool {
    matches!(
        error,
        Error::PeerMisbehaved(PeerMisbehaved::SignedKxWithWrongAlgorithm)
    )
}

fn describe_alert(alert: AlertDescription) -> String {
    use AlertDescription::*;
    match alert {
        HandshakeFailure | InsufficientSecurity => {
            "the server refused it; it may share no cipher, curve or kind of key with the check"
        }
        ProtocolVersion => "the server takes neither TLS 1.2 nor 1.3",
        UnrecognisedName => "the server does not know that name; set health.host",
        NoApplicationProtocol => "the server does not speak HTTP/1.1",
        other => return format!("the server sent the alert \"{}\"", words(other)),
    }
    .to_owned()
}

fn describe_certificate(fault: &CertificateError) -> String {
    use CertificateError::*;
    match fault {
        Expired | ExpiredContext { .. } => "has expired",
        NotValidYet | NotValidYetContext { .. } => "is not valid yet",
        UnknownIssuer => "has an unknown issuer",
        NotValidForNameContext { expected, .. } => {
            return format!("is not valid for {}", expected.to_str());
        }
        InvalidPurpose | InvalidPurposeContext { .. } => "is not meant for a server",
        UnsupportedSignatureAlgorithmContext { .. }
        | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "uses a kind of key or signature that `verify` does not support"
        }
        BadSignature => "has a wrong signature, or a key too weak for `verify`",
        _ if is_authority(fault) => "is self-signed or a CA's",
        _ if words(fault) == "unsupported cert version" => {
            "is of X.509 version 1, which `verify` does not support"
        }
        _ => return format!("is invalid: {}", words(fault)),
    }
    .to_owned()
}

/// Whether the server showed a CA's certificate as its own. rustls has no variant for that.
pub fn is_authority(fault: &CertificateError) -> bool {
    words(fault) == "ca used as end entity"
}

/// The name of an error's variant as words: `Other(OtherError(BadDerTime))` gives `bad der time`.
fn words(error: impl Debug) -> String {
    let text = format!("{error:?}");
    let name = text.trim_start_matches("Other(OtherError(").chars();
    let mut words = String::new();
    let mut in_word = false;
    for letter in name.take_while(char::is_ascii_alphanumeric) {
        if in_word && letter.is_ascii_uppercase() {
            words.push(' ');
        }
        in_word = !letter.is_ascii_uppercase();
        words.push(letter.to_ascii_lowercase());
    }
    words
}
