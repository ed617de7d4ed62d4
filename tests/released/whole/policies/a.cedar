permit (principal in Tenant::"acme", action == Action::"ReadInvoice", resource);
