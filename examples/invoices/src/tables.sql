CREATE TABLE IF NOT EXISTS workloads (
    spiffe_id TEXT PRIMARY KEY,
    tenant TEXT NOT NULL
) STRICT;

CREATE TABLE IF NOT EXISTS invoices (
    id INTEGER PRIMARY KEY,
    tenant TEXT NOT NULL,
    cents INTEGER NOT NULL,
    status TEXT NOT NULL DEFAULT 'open'
) STRICT;

CREATE INDEX IF NOT EXISTS invoices_by_tenant ON invoices (tenant, id);
