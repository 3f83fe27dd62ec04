-- Organisations that sign up, and what agents publish: package federation.

ALTER TABLE orgs ADD COLUMN contact_email TEXT NOT NULL DEFAULT '';
ALTER TABLE orgs ADD COLUMN country_code TEXT NOT NULL DEFAULT '';
ALTER TABLE orgs ADD COLUMN tier INTEGER NOT NULL DEFAULT 3;
ALTER TABLE orgs ADD COLUMN quotas BYTEA;
ALTER TABLE orgs ADD COLUMN exported_at BIGINT NOT NULL DEFAULT 0;
ALTER TABLE orgs ADD COLUMN erased_at BIGINT NOT NULL DEFAULT 0;

ALTER TABLE agents ADD COLUMN groups_only_in BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE agents ADD COLUMN groups_only_out BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE agents ADD COLUMN isolated BOOLEAN NOT NULL DEFAULT FALSE;

CREATE TABLE secrets (
    name  TEXT  PRIMARY KEY,
    value BYTEA NOT NULL
);

CREATE TABLE signups (
    org_id     TEXT   PRIMARY KEY,
    email      TEXT   NOT NULL,
    difficulty BIGINT NOT NULL,
    created_at BIGINT NOT NULL
);
CREATE INDEX signups_by_time ON signups (created_at);

CREATE TABLE daily_use (
    org_id   TEXT   PRIMARY KEY,
    day      BIGINT NOT NULL,
    messages BIGINT NOT NULL
);

-- Hashes of the names that erased organisations had.
CREATE TABLE tombstones (
    hash TEXT PRIMARY KEY
);

CREATE TABLE poll_tokens (
    agent_id TEXT PRIMARY KEY,
    hash     TEXT NOT NULL UNIQUE
);

CREATE TABLE activity (
    agent_id  TEXT   PRIMARY KEY,
    active_at BIGINT NOT NULL
);

-- What remote agents last published, for while their nodes are down.
CREATE TABLE remote_keys (
    agent_id TEXT  PRIMARY KEY,
    keys     BYTEA NOT NULL
);

-- Package federation/directory. A row outlives its listing, so that every replica learns of the withdrawal.
CREATE TABLE listings (
    slot     SERIAL_KEY,
    id       TEXT   NOT NULL,
    org_id   TEXT   NOT NULL,
    revision BIGINT NOT NULL UNIQUE,
    model    TEXT   NOT NULL,
    body     BYTEA,
    vector   BYTEA
);
CREATE UNIQUE INDEX listings_by_id ON listings (id) WHERE id <> '';
CREATE INDEX listings_by_model ON listings (model);

-- Posts to groups, and webhooks: package relay.

ALTER TABLE messages ADD COLUMN source TEXT NOT NULL DEFAULT '';
ALTER TABLE messages ADD COLUMN post_seq BIGINT NOT NULL DEFAULT 0;
ALTER TABLE messages ADD COLUMN own_copy TEXT NOT NULL DEFAULT '';
CREATE INDEX messages_of_post ON messages (post_seq, to_id) WHERE post_seq > 0;

CREATE TABLE webhooks (
    id         TEXT    PRIMARY KEY,
    org_id     TEXT    NOT NULL,
    agent_id   TEXT    NOT NULL,
    url        TEXT    NOT NULL,
    secret     TEXT    NOT NULL,
    active     BOOLEAN NOT NULL,
    created_at BIGINT  NOT NULL
);
CREATE INDEX webhooks_by_agent ON webhooks (agent_id);

CREATE TABLE webhook_calls (
    seq          SERIAL_KEY,
    id           TEXT    NOT NULL,
    webhook_id   TEXT    NOT NULL,
    message_id   TEXT    NOT NULL,
    status       TEXT    NOT NULL,
    attempts     INTEGER NOT NULL,
    last_error   TEXT    NOT NULL,
    created_at   BIGINT  NOT NULL,
    delivered_at BIGINT  NOT NULL
);
CREATE INDEX webhook_calls_by_webhook ON webhook_calls (webhook_id, seq);

-- What several nodes share: package relay/internal/home.

-- A thing whose home is here has an org_id. A copy of another node's has a home.
CREATE TABLE things (
    id         TEXT   PRIMARY KEY,
    kind       TEXT   NOT NULL,
    handle     TEXT   NOT NULL,
    home       TEXT   NOT NULL,
    org_id     TEXT   NOT NULL,
    revision   BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    profile    BYTEA
);
CREATE UNIQUE INDEX things_at_home ON things (kind, handle) WHERE home = '';
CREATE INDEX things_by_handle ON things (handle);
CREATE INDEX things_by_org ON things (org_id, kind);

CREATE TABLE members (
    thing_id  TEXT   NOT NULL,
    agent_id  TEXT   NOT NULL,
    did       TEXT   NOT NULL,
    node      TEXT   NOT NULL,
    role      TEXT   NOT NULL,
    joined_at BIGINT NOT NULL,
    sought_at BIGINT NOT NULL,
    PRIMARY KEY (thing_id, agent_id)
);
CREATE INDEX members_by_agent ON members (agent_id);
CREATE INDEX members_by_node ON members (thing_id, node);
CREATE INDEX members_unsought ON members (sought_at) WHERE node <> '';

CREATE TABLE records (
    thing_id TEXT NOT NULL,
    section  TEXT NOT NULL,
    name     TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    by_id    TEXT NOT NULL,
    value    BYTEA,
    PRIMARY KEY (thing_id, section, name)
);

-- What an agent knows of a thing that it is not a member of.
CREATE TABLE leads (
    agent_id   TEXT   NOT NULL,
    thing_id   TEXT   NOT NULL,
    purpose    TEXT   NOT NULL,
    kind       TEXT   NOT NULL,
    handle     TEXT   NOT NULL,
    home       TEXT   NOT NULL,
    by_id      TEXT   NOT NULL,
    expires_at BIGINT NOT NULL,
    note       BYTEA,
    PRIMARY KEY (agent_id, thing_id, purpose)
);
CREATE INDEX leads_by_thing ON leads (thing_id);

-- Hashes of the proposals that have had their effect here.
CREATE TABLE proposals (
    hash       TEXT   PRIMARY KEY,
    created_at BIGINT NOT NULL
);
CREATE INDEX proposals_by_time ON proposals (created_at);
