@id("everybody-lists")
permit (principal, action == Action::"CallTool", resource == Tool::"list_invoices");

@id("the-agent-refunds")
permit (principal == Workload::"https://as.example.com#support-agent", action == Action::"CallTool", resource == Tool::"refund");

// A list of tools has no arguments, so this hides no tool.
@id("small-refunds-only")
forbid (principal, action == Action::"CallTool", resource == Tool::"refund")
when { context.request has arguments }
unless { context.request.arguments has cents && context.request.arguments.cents <= 10000 };

@id("billing-closes-the-books")
permit (principal in TrustDomain::"dev.example.com", action == Action::"CallTool", resource == Tool::"close_books")
when { principal.service == "billing" };
