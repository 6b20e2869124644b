//! Where a POST goes: the address that the app knows itself by, the one that we connect to, and the
//! redirects that are followed.

use std::{cell::OnceCell, time::Duration};

use reqwest::{
    Client, RequestBuilder,
    dns::{Addrs, Name, Resolve, Resolving},
    header,
};
use url::{Host, Position, Url};

use crate::singapay::http_client_builder;

/// Well within a try's deadline, so that a host that is silent counts as not reached.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HeaderCase {
    Lower,
    /// `X-Signature`. PHP's `getallheaders()` keeps the case that was sent.
    Capitalised,
}

pub struct Route {
    pub(super) public: Url,
    /// Set where we connect to another scheme, host or port than the public one.
    send_to: Option<Url>,
    case: HeaderCase,
    /// For `http` and for `https`. Only the second needs the machine's CA certificates.
    clients: [OnceCell<Client>; 2],
}

impl Route {
    pub fn new(public: &Url, address: &Url, case: HeaderCase) -> reqwest::Result<Self> {
        let send_to = (address != public).then(|| address.clone());
        let route = Self { public: public.clone(), send_to, case, clients: Default::default() };
        route.client(address)?;
        Ok(route)
    }

    /// A POST to what the app knows as `public`, which is on this route's host.
    pub(super) fn post(&self, public: &Url) -> reqwest::Result<RequestBuilder> {
        let Some(send_to) = &self.send_to else {
            return Ok(self.client(public)?.post(public.clone()));
        };
        let mut url = send_to.clone();
        url.set_path(public.path());
        url.set_query(public.query());
        if let Some(name) = self.name_for_tls() {
            // It is a valid host, because it comes from a URL.
            let _ = url.set_host(Some(name));
        }
        // The app routes by these, and may redirect what does not look public.
        Ok((self.client(&url)?.post(url))
            .header(header::HOST, &public[Position::BeforeHost..Position::AfterPort])
            .header("X-Forwarded-Proto", public.scheme()))
    }

    /// Where a redirect from `from` leads, unless that is another host or gives up TLS.
    pub(super) fn redirected(&self, from: &Url, location: &str) -> Option<Url> {
        let to = from.join(location).ok()?;
        let keeps_tls = to.scheme() == "https" || to.scheme() == "http" && from.scheme() == "http";
        (keeps_tls && to.host() == self.public.host()).then_some(to)
    }

    /// The server behind `send_to` has a certificate for the public name.
    fn name_for_tls(&self) -> Option<&str> {
        self.send_to.as_ref().filter(|it| it.scheme() == "https").and(self.public.domain())
    }

    fn client(&self, url: &Url) -> reqwest::Result<&Client> {
        let cell = &self.clients[usize::from(url.scheme() == "https")];
        if let Some(client) = cell.get() {
            return Ok(client);
        }
        let mut builder = http_client_builder(url, None)?.connect_timeout(CONNECT_TIMEOUT);
        if self.case == HeaderCase::Capitalised {
            builder = builder.http1_title_case_headers();
        }
        if let Some(host) = self.name_for_tls().and(self.send_to.as_ref()).and_then(Url::host) {
            builder = builder.dns_resolver(Always(match host {
                Host::Ipv6(address) => address.to_string(),
                host => host.to_string(),
            }));
        }
        let client = builder.build()?;
        Ok(cell.get_or_init(|| client))
    }
}

/// Answers every name with the addresses of this host.
struct Always(String);

impl Resolve for Always {
    fn resolve(&self, _: Name) -> Resolving {
        let host = self.0.clone();
        Box::pin(async move { Ok(Box::new(tokio::net::lookup_host((host, 0)).await?) as Addrs) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_is_followed_only_on_the_same_host_and_never_out_of_tls() {
        let plain: Url = "http://shop.example/hook?a=1".parse().unwrap();
        let secure = "https://shop.example/hook".parse().unwrap();
        let route = Route::new(&plain, &plain, HeaderCase::Lower).unwrap();
        for (from, location, to) in [
            (&plain, "/hook/", Some("http://shop.example/hook/")),
            (&plain, "https://SHOP.example/hook", Some("https://shop.example/hook")),
            (&plain, "http://www.shop.example/hook", None),
            (&plain, "//elsewhere.example/hook", None),
            (&plain, "ftp://shop.example/hook", None),
            (&secure, "http://shop.example/hook", None),
        ] {
            assert_eq!(route.redirected(from, location).as_ref().map(Url::as_str), to);
        }
    }
}
