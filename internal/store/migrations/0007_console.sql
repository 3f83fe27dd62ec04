-- Browsers that are logged in, and links that log one in once: package federation.
-- One without an account_id is the node's administrator's.
CREATE TABLE visits (
    hash       TEXT    PRIMARY KEY,
    link       BOOLEAN NOT NULL,
    account_id TEXT    NOT NULL,
    epoch      BIGINT  NOT NULL,
    expires_at BIGINT  NOT NULL
);
CREATE INDEX visits_by_expiry ON visits (expires_at);
