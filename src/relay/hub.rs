//! The hub's side of uplinks: sites that have dialled out to it, and calls to their devices.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::Relay;
use super::frame::{Frame, Offer, RefusalCause};
use super::link::Link;
use crate::auth::LoginError;
use crate::config::SiteConfig;
use crate::plant::{Event, EventKind};

const ANSWER_TIME: Duration = Duration::from_secs(30);

pub struct Site {
    pub config: SiteConfig,
    offers: Vec<Offer>,
    /// While it is connected: the way to call it, and to cut it off.
    uplink: Option<(mpsc::Sender<Frame>, CancellationToken)>,
}

impl Site {
    fn cut_off(&mut self) {
        self.uplink.take().inspect(|(_, cut)| cut.cancel());
    }
}

/// Keeps a call's token valid for as long as somebody waits for the answer.
struct Awaited<'a> {
    relay: &'a Relay,
    token: &'a str,
}

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.relay.awaited.lock().remove(self.token);
    }
}

impl Relay {
    pub(super) fn configure_sites(&self, mut configs: BTreeMap<String, SiteConfig>) {
        let mut sites = self.sites.lock();
        let is_changed = |name: &String, site: &mut Site| configs.get(name) != Some(&site.config);
        for (name, mut site) in sites.extract_if(.., is_changed) {
            site.cut_off();
            self.end_revoked_transfers(&name, &site.config, configs.get(&name));
        }
        configs.retain(|name, _| !sites.contains_key(name));
        sites.extend(
            configs
                .into_iter()
                .map(|(name, config)| (name, Site { config, offers: Vec::new(), uplink: None })),
        );
    }

    /// A transfer through a site goes on only while the site keeps its password and that id.
    fn end_revoked_transfers(&self, name: &str, old: &SiteConfig, new: Option<&SiteConfig>) {
        let kept = new.filter(|new| new.password_hash == old.password_hash);
        for (id, transfer) in self.transfers.lock().iter() {
            if old.ids.contains(id) && !kept.is_some_and(|kept| kept.ids.contains(id)) {
                transfer.end(format!("the site {name} was changed or removed at the hub"));
            }
        }
    }

    /// Only a site's own ids are ever looked up in what it offers, so it cannot claim another's.
    pub(super) fn site_offers(&self) -> Vec<Offer> {
        let (sites, mut offers) = (self.sites.lock(), Vec::new());
        for (name, site) in sites.iter() {
            for id in &site.config.ids {
                let unheard = || Offer {
                    id: id.clone(),
                    device: String::new(),
                    model: String::new(),
                    site: None,
                    online: false,
                    holder: None,
                };
                let offer = site
                    .offers
                    .iter()
                    .find(|offer| offer.id == *id)
                    .cloned()
                    .unwrap_or_else(unheard);
                let holder = self
                    .transfers
                    .lock()
                    .get(id)
                    .map(|transfer| transfer.holder())
                    .or(offer.holder.filter(|_| site.uplink.is_some()));
                offers.push(Offer {
                    site: Some(name.clone()),
                    online: offer.online && site.uplink.is_some(),
                    holder,
                    ..offer
                });
            }
        }
        offers
    }

    /// A site that dials again replaces its old connection. `hash` is what its password was checked
    /// against, which a reload may have replaced during the check.
    pub(super) async fn serve_site(&self, name: &str, hash: Option<&str>, mut link: Link) {
        let cut = CancellationToken::new();
        let is_current = |site: &&mut Site| Some(site.config.password_hash.as_str()) == hash;
        let Some(ids) = self.sites.lock().get_mut(name).filter(is_current).map(|site| {
            site.cut_off();
            site.uplink = Some((link.sender.clone(), cut.clone()));
            site.config.ids.clone()
        }) else {
            let refusal = Frame::refused(RefusalCause::Login, LoginError::Wrong.to_string());
            return link.send(refusal).await;
        };
        link.send(Frame::Notice { text: "welcome".into() }).await;
        self.plant.announce(
            Event::new(EventKind::Relay, format!("the site {name} has connected"))
                .with("site", name),
        );
        let mut has_warned = false;
        let reason = loop {
            match cut.run_until_cancelled(link.receive()).await {
                Some(Frame::Offers { offers }) => {
                    let (own, foreign): (Vec<_>, Vec<_>) =
                        offers.into_iter().partition(|offer| ids.contains(&offer.id));
                    if let Some(offer) =
                        foreign.first().filter(|_| !std::mem::replace(&mut has_warned, true))
                    {
                        tracing::warn!(
                            "relay: the site {name} offers {:.64?}, which is not among its ids, and is ignored",
                            offer.id
                        );
                    }
                    self.sites
                        .lock()
                        .get_mut(name)
                        .into_iter()
                        .for_each(|site| site.offers.clone_from(&own));
                }
                Some(Frame::End { reason }) => break reason,
                Some(_) => {}
                None => return,
            }
        };
        self.sites
            .lock()
            .get_mut(name)
            .filter(|_| !cut.is_cancelled())
            .into_iter()
            .for_each(Site::cut_off);
        self.plant.announce(
            Event::new(EventKind::Relay, format!("the site {name} is gone: {reason:.200}"))
                .with("site", name)
                .troubling(true),
        );
    }

    /// Has the site that owns the id connect for this transfer, and returns that link and the site's grant.
    pub(super) async fn call_site(
        &self,
        id: &str,
        user: &str,
    ) -> Result<(Link, Frame), (RefusalCause, String)> {
        let owner = self
            .sites
            .lock()
            .iter()
            .find(|(_, site)| site.config.ids.iter().any(|own| own == id))
            .map(|(name, site)| (name.clone(), site.uplink.clone()));
        let (name, uplink) = owner.ok_or((
            RefusalCause::Unknown,
            "no device has this id; `plcgate relay list` shows the ids".into(),
        ))?;
        let offline = |problem: &str| (RefusalCause::Offline, format!("the site {name} {problem}"));
        let (uplink, _) = uplink.ok_or_else(|| offline("is not connected"))?;

        let (token, (answered, answer)) = (crate::auth::random_token(), oneshot::channel());
        self.awaited.lock().insert(token.clone(), answered);
        let _awaited = Awaited { relay: self, token: &token };
        let called = async {
            uplink
                .send(Frame::Call { token: token.clone(), id: id.into(), user: user.into() })
                .await
                .ok()?;
            let mut link = answer.await.ok()?;
            let first = link.receive().await;
            Some((link, first))
        };
        match tokio::time::timeout(ANSWER_TIME, called).await {
            Ok(Some((link, granted @ Frame::Granted { .. }))) => Ok((link, granted)),
            Ok(Some((_, Frame::Refused { cause, reason }))) => {
                Err((cause, format!("at {name}: {reason:.300}")))
            }
            _ => Err(offline("does not answer")),
        }
    }
}
