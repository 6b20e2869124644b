//! The daemon as a monitor sees it.

use super::{Rig, http, throwaway, until};

pub struct Monitor(String);

impl Monitor {
    /// For the next daemon that the rig starts.
    pub fn of(rig: &mut Rig) -> Self {
        let address = format!("127.0.0.1:{}", throwaway::free_port().unwrap());
        rig.set("http.listen", &address);
        Self(address)
    }

    /// The status, a space and the body.
    pub async fn get(&self, route: &str) -> String {
        let reply = http().get(format!("http://{}/{route}", self.0)).send().await.unwrap();
        format!("{} {}", reply.status().as_u16(), reply.text().await.unwrap().trim())
    }

    pub async fn until(&self, route: &str, text: &str) {
        until(&format!("/{route} says {text}"), async || self.get(route).await.contains(text))
            .await;
    }

    pub async fn metric(&self, name: &str) -> f64 {
        let (metrics, start) = (self.get("metrics").await, format!("reconciler_{name} "));
        let value = metrics.lines().find_map(|line| line.strip_prefix(&start));
        value.unwrap_or_else(|| panic!("there is no {name} in {metrics}")).parse().unwrap()
    }
}
