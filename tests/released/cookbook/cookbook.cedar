@id("one-service")
permit (principal, action == Action::"IssueAccessToken", resource == Api::"https://api.example.com/billing")
when { context has spiffe_id && context.spiffe_id == "spiffe://prod.example.com/ns/acme/sa/billing" };

@id("one-service-by-certificate")
permit (principal, action == Action::"IssueAccessToken", resource == Api::"https://api.example.com/ledger")
when {
    context has certificate &&
    context.certificate.san_uris.contains("spiffe://prod.example.com/ns/acme/sa/billing")
};
@id("namespace")
permit (principal, action == Action::"ReadMetrics", resource)
when { context has spiffe_id && context.spiffe_id like "spiffe://prod.example.com/ns/monitoring/*" };
@id("own-tenant")
permit (principal, action in [Action::"ReadInvoice", Action::"WriteInvoice"], resource)
when { resource.tenant == principal.tenant };
@id("partner-only-reads")
forbid (principal in TrustDomain::"partner.example.org", action, resource)
unless { action == Action::"ReadInvoice" };
@id("writes-need-a-bound-token")
forbid (principal, action == Action::"WriteInvoice", resource)
unless { context has token && context.token.bound };
@id("scope")
permit (principal, action == Action::"Export", resource)
when {
    context has token && context.token.issuer == "https://as.example.com" &&
    context.token.scopes.contains("invoices:export")
};
@id("portal-for-finance")
permit (principal == Workload::"spiffe://prod.example.com/ns/acme/sa/portal", action == Action::"Refund", resource)
when { context has user && context.user.groups.contains("finance") };
@id("maintenance-window")
permit (principal in Tenant::"ops", action == Action::"Migrate", resource)
when { context.request.time.toTime() >= duration("2h") && context.request.time.toTime() < duration("4h") };
@id("istio-allow")
permit (principal == Workload::"spiffe://prod.example.com/ns/acme/sa/probe", action == Action::"Status", resource)
when { context.request.method == "GET" && context.request.path like "/status/*" };

@id("istio-deny")
forbid (principal, action, resource)
when { context.request.path == "/status/internal" }
unless { context has spiffe_id && context.spiffe_id like "spiffe://prod.example.com/ns/ops/*" };
