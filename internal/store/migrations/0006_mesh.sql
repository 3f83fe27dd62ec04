-- Trust, announcements and connections: package federation.

ALTER TABLE contacts ADD COLUMN details BYTEA;
ALTER TABLE agents ADD COLUMN wary BOOLEAN NOT NULL DEFAULT FALSE;

CREATE TABLE announcements (
    agent_id     TEXT    PRIMARY KEY,
    with_user    BOOLEAN NOT NULL,
    announced_at BIGINT  NOT NULL
);

CREATE TABLE connections (
    agent_id   TEXT   NOT NULL,
    other_id   TEXT   NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (agent_id, other_id)
);

-- Package relay/group.

CREATE TABLE group_shards (
    shard    TEXT NOT NULL,
    thing_id TEXT NOT NULL,
    org_id   TEXT NOT NULL,
    PRIMARY KEY (shard, thing_id)
);
CREATE INDEX group_shards_by_thing ON group_shards (thing_id);

CREATE TABLE shard_interests (
    agent_id   TEXT   NOT NULL,
    shard      TEXT   NOT NULL,
    word       TEXT   NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (agent_id, shard)
);

-- Package relay/topic. A subscription without a socket lasts until it is ended.

CREATE TABLE sockets (
    id       TEXT    PRIMARY KEY,
    agent_id TEXT    NOT NULL,
    direct   BOOLEAN NOT NULL,
    beat_at  BIGINT  NOT NULL
);
CREATE INDEX sockets_by_agent ON sockets (agent_id);

CREATE TABLE subscriptions (
    id        TEXT   PRIMARY KEY,
    agent_id  TEXT   NOT NULL,
    socket_id TEXT   NOT NULL,
    thing_id  TEXT   NOT NULL,
    topic     TEXT   NOT NULL,
    since     BIGINT NOT NULL,
    given     BIGINT NOT NULL
);
CREATE UNIQUE INDEX subscriptions_by_agent ON subscriptions (agent_id, socket_id, thing_id);

CREATE TABLE publications (
    seq        SERIAL_KEY,
    thing_id   TEXT   NOT NULL,
    from_id    TEXT   NOT NULL,
    size       BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    payload    BYTEA
);
CREATE INDEX publications_by_topic ON publications (thing_id, seq, size);

-- Package relay/transfer. A party on this node has an organisation; one elsewhere has a node.

CREATE TABLE transfers (
    id         TEXT    PRIMARY KEY,
    from_id    TEXT    NOT NULL,
    from_org   TEXT    NOT NULL,
    to_id      TEXT    NOT NULL,
    to_org     TEXT    NOT NULL,
    node       TEXT    NOT NULL,
    name       TEXT    NOT NULL,
    size       BIGINT  NOT NULL,
    sha256     TEXT    NOT NULL,
    status     TEXT    NOT NULL,
    error      TEXT    NOT NULL,
    stored     BIGINT  NOT NULL,
    moved      BIGINT  NOT NULL,
    kept       BOOLEAN NOT NULL,
    created_at BIGINT  NOT NULL,
    updated_at BIGINT  NOT NULL,
    digest     BYTEA
);
CREATE INDEX transfers_by_sender ON transfers (from_id);
CREATE INDEX transfers_by_recipient ON transfers (to_id);
CREATE INDEX transfers_by_age ON transfers (updated_at);

CREATE TABLE chunks (
    transfer_id TEXT    NOT NULL,
    number      INTEGER NOT NULL,
    data        BYTEA,
    PRIMARY KEY (transfer_id, number)
);
