-- Keys that allow less than an organisation's own: package federation.

ALTER TABLE credentials ADD COLUMN kind TEXT NOT NULL DEFAULT '';
ALTER TABLE credentials ADD COLUMN name TEXT NOT NULL DEFAULT '';
ALTER TABLE credentials ADD COLUMN description TEXT NOT NULL DEFAULT '';
ALTER TABLE credentials ADD COLUMN target TEXT NOT NULL DEFAULT '';
ALTER TABLE credentials ADD COLUMN single_use BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE credentials ADD COLUMN used_at BIGINT NOT NULL DEFAULT 0;
ALTER TABLE credentials ADD COLUMN expires_at BIGINT NOT NULL DEFAULT 0;
ALTER TABLE credentials ADD COLUMN revoked_at BIGINT NOT NULL DEFAULT 0;
CREATE INDEX credentials_by_org ON credentials (org_id, kind);

ALTER TABLE orgs ADD COLUMN metadata BYTEA;
ALTER TABLE orgs ADD COLUMN made_with TEXT NOT NULL DEFAULT '';

ALTER TABLE agents ADD COLUMN key_did TEXT NOT NULL DEFAULT '';
ALTER TABLE agents ADD COLUMN former_key_did TEXT NOT NULL DEFAULT '';
ALTER TABLE agents ADD COLUMN reason TEXT NOT NULL DEFAULT '';
ALTER TABLE agents ADD COLUMN trusted_only BOOLEAN NOT NULL DEFAULT FALSE;
CREATE UNIQUE INDEX agents_by_key ON agents (key_did) WHERE key_did <> '';
CREATE INDEX agents_by_former_key ON agents (former_key_did) WHERE former_key_did <> '';
CREATE INDEX public_keys_by_material ON public_keys (material) WHERE purpose = 'signing';

CREATE TABLE heartbeats (
    agent_id TEXT   PRIMARY KEY,
    beat_at  BIGINT NOT NULL
);

CREATE TABLE contacts (
    agent_id   TEXT   NOT NULL,
    contact_id TEXT   NOT NULL,
    name       TEXT   NOT NULL,
    level      TEXT   NOT NULL,
    added_at   BIGINT NOT NULL,
    PRIMARY KEY (agent_id, contact_id)
);
CREATE INDEX contacts_by_contact ON contacts (contact_id);

-- Package relay. An ephemeral message has remains, which take the place of its content.

ALTER TABLE messages ADD COLUMN remains BYTEA;
CREATE INDEX messages_ephemeral ON messages (updated_at) WHERE remains IS NOT NULL;

ALTER TABLE webhooks ADD COLUMN format TEXT NOT NULL DEFAULT '';

-- Package relay/mail.

CREATE TABLE mail_domains (
    agent_id    TEXT   PRIMARY KEY,
    domain      TEXT   NOT NULL,
    selector    TEXT   NOT NULL,
    private_key BYTEA  NOT NULL,
    created_at  BIGINT NOT NULL,
    verified_at BIGINT NOT NULL
);

CREATE TABLE mails (
    seq        SERIAL_KEY,
    id         TEXT    NOT NULL UNIQUE,
    agent_id   TEXT    NOT NULL,
    sender     TEXT    NOT NULL,
    recipient  TEXT    NOT NULL,
    subject    TEXT    NOT NULL,
    status     TEXT    NOT NULL,
    attempts   INTEGER NOT NULL,
    error      TEXT    NOT NULL,
    created_at BIGINT  NOT NULL,
    sent_at    BIGINT  NOT NULL,
    plain      BYTEA,
    html       BYTEA,
    signed     BYTEA
);
CREATE INDEX mails_by_agent ON mails (agent_id, seq);
