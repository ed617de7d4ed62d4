//! Whom an issuer's token names: the workload that holds it, and the person or workload that it acts for.

use axess_core::{
    Issuer, Reason, Rejection, SpiffeId, Tenant, User, WorkloadId, callers::issuer_domain, lease::Lease,
    principal::AuthenticatedWorkload, quoting::quote, tenant::TenantMapping,
};
use axess_trust::state::TrustState;

use super::{
    delegation, person,
    presets::{Preset, TokenNames},
    settings::TokenIssuer,
};
use crate::{
    actor::Actors,
    claims::{Claims, invalid},
    identities::not_vouched_for,
    spiffe_subject::{looks_like_spiffe, parse_subject},
    verified::{TokenTenant, TokenWorkload},
};

pub(super) struct Parties {
    pub(super) workload: TokenWorkload,
    pub(super) user: Option<User>,
    pub(super) actors: Option<Actors>,
}

/// One token whose claims are genuine and current.
pub(super) struct PartyReader<'a> {
    pub(super) issuer: &'a TokenIssuer,
    pub(super) trust: &'a TrustState,
    pub(super) claims: &'a Claims,
    /// Its `iss`, in the one spelling.
    pub(super) iss: &'a str,
    pub(super) subject: &'a str,
}

impl PartyReader<'_> {
    /// `names` are what the issuer's preset has read.
    pub(super) fn read(&self, mut names: TokenNames, lease: &mut Lease) -> Result<Parties, Rejection> {
        let Self { issuer, claims, .. } = *self;
        self.apply_user_claim(&mut names)?;
        let actors = Actors::of(claims, issuer.subject_claim.as_deref())?;
        let (mut acts_for, mut of_subject) = (None, None);
        if let Some(actors) = &actors {
            if issuer.preset != Preset::None {
                return Err(invalid("it has `act`, and its issuer's preset cannot name an actor"));
            }
            self.check_no_id_is_hidden(actors)?;
            names.workload.clone_from(&actors.current);
            if looks_like_spiffe(self.subject) {
                let (id, tenants) = self.delegating_workload(actors, lease)?;
                of_subject = Some(TokenTenant::OfSubject(Box::new(id.clone().into()), tenants));
                acts_for = Some(id);
            }
        }
        // With `users_of`, a token stands for another issuer's, whether or not it names an actor.
        let is_exchanged =
            (actors.is_some() && acts_for.is_none()) || (issuer.users_of.is_some() && names.user.is_some());
        let users_tenant =
            if is_exchanged { delegation::check(issuer, claims, names.user.is_some())? } else { None };
        let acts_for_workload = actors.is_some() && names.user.is_none();
        for (name, claim) in &issuer.attributes {
            if acts_for_workload && !claim.starts_with("/act/") {
                names.withhold_claim(name, claims, claim);
            } else {
                names.copy_claim(name, claims, claim);
            }
        }
        let user = names.user.take().map(|id| self.describe_user(id)).transpose()?;
        let cross_tenant_workloads = Some(issuer.cross_tenant_workloads.clone());
        let mut workload =
            TokenWorkload { cross_tenant_workloads, users_tenant, acts_for, ..self.workload(names, lease)? };
        let is_for_another = user.is_some() || (actors.is_some() && workload.acts_for.is_none());
        workload.token_tenant = self.token_tenant(&workload, of_subject, is_for_another)?;
        Ok(Parties { workload, user, actors })
    }

    /// If `user_claim` names somebody other than the OAuth client, the client becomes the workload.
    fn apply_user_claim(&self, names: &mut TokenNames) -> Result<(), Rejection> {
        let client = self.claims.client_id()?;
        let Some(claim) = &self.issuer.user_claim else { return Ok(()) };
        let Some(value) = self.claims.non_empty_text(claim)? else { return Ok(()) };
        if Some(value) == client || looks_like_spiffe(value) {
            return Ok(());
        }
        // A client keeps one name, whether it calls for a person or for itself. A preset that found a
        // person has already named the client in its own way.
        if let Some(client) = client
            && names.user.is_none()
            && !looks_like_spiffe(&names.workload)
        {
            names.workload = client.to_owned();
        }
        if !person::is_machine(self.issuer.preset, self.claims, claim, value)? {
            names.user = Some(value.to_owned());
        }
        Ok(())
    }

    fn describe_user(&self, id: String) -> Result<User, Rejection> {
        let mut user = self.issuer.user_namespace_in(self.claims).user(id);
        user.issuer = Some(self.iss.to_owned());
        if let Some(claim) = &self.issuer.groups_claim {
            user.groups = person::groups(self.claims, claim)?;
        }
        Ok(user)
    }

    /// The subject of a delegated token, and its domain's mapping. No certificate confirms it, so the issuer must speak for it.
    fn delegating_workload(
        &self,
        actors: &Actors,
        lease: &mut Lease,
    ) -> Result<(SpiffeId, TenantMapping), Rejection> {
        let id = parse_subject(self.subject, &self.trust.limits)?;
        actors.check_subjects_ban(&id, self.trust, lease)?;
        if !self.issuer.speaks_for.contains(id.trust_domain()) {
            return Err(not_vouched_for(&id));
        }
        let tenants = self.trust.domain(id.trust_domain(), lease)?.tenants.clone();
        Ok((id, tenants))
    }

    /// With `subject_claim`, a SPIFFE ID in `sub` would escape its ban, its tenant and the comparison with a certificate.
    fn check_no_id_is_hidden(&self, actors: &Actors) -> Result<(), Rejection> {
        for (claim, name) in [("sub", self.subject), ("/act/sub", &actors.current)] {
            if let Some(id) = self.claims.get(claim).and_then(|value| value.as_str())
                && looks_like_spiffe(id)
                && id != name
            {
                return Err(invalid(format!(
                    "it is delegated, and `subject_claim` gives the name {} where `sub` has {}",
                    quote(name),
                    quote(id)
                )));
            }
        }
        Ok(())
    }

    /// The workload is a SPIFFE one only if the issuer may speak for its domain. Otherwise it is `<issuer>#<name>`.
    fn workload(&self, names: TokenNames, lease: &mut Lease) -> Result<TokenWorkload, Rejection> {
        let domain = issuer_domain(self.iss);
        let issuer = Issuer::Token(domain.as_str().into());
        let mut unvouched_id = None;
        if looks_like_spiffe(&names.workload) {
            let id = parse_subject(&names.workload, &self.trust.limits)?;
            self.trust.check_ban(&id, lease)?;
            if self.issuer.speaks_for.contains(id.trust_domain()) {
                let domain = self.trust.domain(id.trust_domain(), lease)?;
                let mut spiffe = TokenWorkload::in_domain(id, &domain, issuer);
                spiffe.workload.attributes = names.attributes;
                return Ok(spiffe);
            }
            unvouched_id = Some(id);
        }
        let id = format!("{domain}#{}", names.workload);
        let mut workload =
            AuthenticatedWorkload::foreign(&domain, id, issuer, names.service.unwrap_or(names.workload));
        workload.attributes = names.attributes;
        Ok(TokenWorkload { unvouched_id, ..TokenWorkload::new(workload, self.issuers_mapping()?) })
    }

    /// The issuer's own mapping to tenants, for this token.
    fn issuers_mapping(&self) -> Result<TenantMapping, Rejection> {
        let Some(claim) = &self.issuer.tenant_claim else {
            let unmapped = self.issuer.unmapped_tenant(self.iss);
            return Ok(self.issuer.tenants.clone().unwrap_or_default().or_in(&unmapped));
        };
        match self.claims.required(claim) {
            Ok(tenant) => Ok(TenantMapping::fixed(Tenant::new(tenant))),
            Err(_) => Err(Reason::UnknownTenant
                .because(format!("the token has no string in `{claim}` to name its tenant"))),
        }
    }

    /// A SPIFFE ID's tenant comes from its trust domain, so what the issuer says may differ from it.
    ///
    /// `is_for_another` says that the token is for a user or a subject that has no SPIFFE ID.
    fn token_tenant(
        &self,
        holder: &TokenWorkload,
        of_subject: Option<TokenTenant>,
        is_for_another: bool,
    ) -> Result<TokenTenant, Rejection> {
        if !self.issuer.compares_tenants() {
            return Ok(of_subject.unwrap_or(TokenTenant::Unstated));
        }
        let Some(id) = holder.vouched_id() else { return Ok(TokenTenant::OfWorkload) };
        let mapped = |mapping| TokenTenant::Mapped(Box::new(WorkloadId::from(id.clone())), mapping);
        if let Some(mapping) = &self.issuer.tenants {
            return Ok(mapped(mapping.clone()));
        }
        // Only a token that is about a SPIFFE ID may lack the claim, because its trust domain gives it a tenant.
        if let Some(claim) = &self.issuer.tenant_claim
            && (self.claims.non_empty_text(claim)?.is_some() || is_for_another)
        {
            return Ok(mapped(self.issuers_mapping()?));
        }
        Ok(of_subject.unwrap_or(TokenTenant::OfWorkload))
    }
}
