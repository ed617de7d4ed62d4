@id("list-own")
permit (principal, action == Action::"ListInvoices", resource)
when { principal in resource };

@id("read-own")
permit (principal, action == Action::"ReadInvoice", resource)
when { resource.tenant == principal.tenant };

@id("billing-creates")
permit (principal, action == Action::"CreateInvoice", resource)
when { principal in resource && principal.service == "billing" };

@id("billing-pays")
permit (principal, action == Action::"PayInvoice", resource)
when { resource.tenant == principal.tenant && principal.service == "billing" };

@id("finance-pays")
permit (principal, action == Action::"PayInvoice", resource)
when { resource.tenant == principal.tenant && context has user && context.user.entity in resource.payers };

@id("agents-only-read")
forbid (principal, action in [Action::"CreateInvoice", Action::"PayInvoice"], resource)
when { context has token.actor };

@id("large-invoices-are-private")
forbid (principal, action == Action::"ReadInvoice", resource)
when { principal.service != "billing" && resource.cents >= 1000000 };
