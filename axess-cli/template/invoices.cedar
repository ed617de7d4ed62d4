@id("read-own-invoices")
permit (principal, action == Action::"ReadInvoice", resource)
when { resource.tenant == principal.tenant };

// A token's subject can be "billing" too, so this policy also requires a SPIFFE ID.
@id("billing-deletes-own-invoices")
permit (principal, action == Action::"DeleteInvoice", resource)
when { context has spiffe_id && principal.service == "billing" && resource.tenant == principal.tenant };
