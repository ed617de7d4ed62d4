@id("billing-by-either-svid")
permit (principal, action == Action::"IssueAccessToken", resource == Api::"https://api.example.com/billing")
when { context has spiffe_id && context.spiffe_id == "spiffe://dev.example.com/svc/billing/tenant-acme" };

@id("ledger-by-certificate-only")
permit (principal, action == Action::"IssueAccessToken", resource == Api::"https://api.example.com/ledger")
when {
    context has certificate &&
    context.certificate.san_uris.contains("spiffe://dev.example.com/svc/billing/tenant-acme")
};

@id("acme-by-certificate-or-secret")
permit (principal, action == Action::"IssueAccessToken", resource == Api::"https://api.example.com/billing")
when { principal in [Workload::"registered:acme", Workload::"client:acme"] };

@id("admin")
permit (principal == Workload::"spiffe://dev.example.com/admin", action == Action::"Administer", resource);
