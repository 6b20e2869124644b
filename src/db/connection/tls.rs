//! What to change when TLS fails. rustls refuses some certificates that psql takes.

use rustls::CertificateError;

const REISSUE: &str = "the server needs an X.509 version 3 certificate, signed with SHA-256 or \
    better and not with RSA-PSS, for an RSA key of 2048 bits or more, P-256, P-384 or Ed25519; \
    issue a new one";

/// The error and its fix, if it is about TLS.
pub fn explain(error: &sqlx::Error) -> Option<(String, &'static str)> {
    match error {
        sqlx::Error::Io(error) => {
            let error: &rustls::Error = error.get_ref()?.downcast_ref()?;
            Some((error.to_string(), fix(error)))
        }
        sqlx::Error::Tls(error) if error.to_string().contains("does not support TLS") => Some((
            error.to_string(),
            "database.url asks for TLS; turn ssl on at the server, or stop asking for it",
        )),
        sqlx::Error::Tls(error) | sqlx::Error::Configuration(error) => Some((
            error.to_string(),
            "sslrootcert, sslcert and sslkey must be PEM files, the key with no passphrase and \
             the client's certificate of X.509 version 3",
        )),
        _ => None,
    }
}

fn fix(error: &rustls::Error) -> &'static str {
    use CertificateError::*;
    match error {
        rustls::Error::InvalidCertificate(why) => match why {
            UnknownIssuer => {
                "set sslrootcert in database.url to a PEM file of the authority that signed the \
                 server's certificate"
            }
            BadSignature => {
                "if the server's key is RSA of under 2048 bits, issue a certificate for a longer \
                 one; otherwise set sslrootcert to the authority that signed it"
            }
            NotValidForName | NotValidForNameContext { .. } => {
                "the host in database.url must be among the certificate's subjectAltName, for its \
                 common name does not count; issue a new one, or use sslmode=verify-ca"
            }
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. } => {
                "renew the server's certificate, or set this machine's clock"
            }
            Other(why) if format!("{why:?}").contains("CaUsedAsEndEntity") => {
                "the server's own certificate is marked as an authority's; issue a new one with \
                 basicConstraints=CA:FALSE"
            }
            _ => REISSUE,
        },
        _ => {
            "the server must offer TLS 1.2 or 1.3 with an RSA key of 2048 bits or more, P-256, \
             P-384 or Ed25519, and accept any sslcert in database.url"
        }
    }
}
