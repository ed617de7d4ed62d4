@id("read-own-invoices")
permit (principal, action == Action::"ReadInvoice", resource)
when { resource.tenant == principal.tenant };

@id("billing-deletes-own-invoices")
permit (principal, action == Action::"DeleteInvoice", resource)
when { principal.service == "billing" && resource.tenant == principal.tenant };
