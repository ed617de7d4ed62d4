@id("grant")
permit (principal in ?principal, action == Action::"ReadInvoice", resource == Invoice::"shared");

permit (principal in Group::"finance", action == Action::"ReadInvoice", resource == Invoice::"ledger");

@id("no-sales")
forbid (principal, action, resource)
when { context has token && context.token.claims has department && context.token.claims.department == "sales" };
