@id("own-invoices")
permit (principal, action == Action::"ReadInvoice", resource)
when { resource.tenant == principal.tenant };
