// Package store is the database: SQLite by default, or PostgreSQL.
//
// Rows are bun models. Each capability keeps its own queries and writes them
// once, with $1-style placeholders, for both engines. Every change goes through
// [DB.Write], which returns only when the change is on disk.
package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/gofrs/flock"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/pgdialect"
	"github.com/uptrace/bun/dialect/sqlitedialect"
	_ "modernc.org/sqlite" // registers the "sqlite" driver
)

const (
	postgresWriters     = 4
	postgresConnections = 12
)

// DB is an open, migrated database.
type DB struct {
	bun      *bun.DB
	postgres bool
	reads    session
	// writeSession lends a connection for one transaction.
	writeSession func(context.Context) (_ session, release func(), _ error)
	statements   sync.Map // statementKey → SQL text
	cache        *cache   // nil with PostgreSQL
	closers      []func() error

	jobs    chan *job
	closing chan struct{}
	writers sync.WaitGroup
}

// Open opens the database at location, a postgres:// URL or the path of a SQLite
// file, and brings its schema up to date.
func Open(ctx context.Context, location string) (*DB, error) {
	return open(ctx, location, migrationFiles())
}

func open(ctx context.Context, location string, schema []string) (*DB, error) {
	db := &DB{jobs: make(chan *job), closing: make(chan struct{})}
	connect, writers := db.openSQLite, 1
	if IsPostgres(location) {
		connect, writers = db.openPostgres, postgresWriters
	}
	err := connect(ctx, location)
	if err == nil {
		err = db.migrate(ctx, schema)
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	for range writers {
		db.writers.Go(db.writeLoop)
	}
	return db, nil
}

// IsPostgres reports whether a location is a PostgreSQL URL.
func IsPostgres(location string) bool {
	return strings.HasPrefix(location, "postgres://") || strings.HasPrefix(location, "postgresql://")
}

func (db *DB) openSQLite(ctx context.Context, path string) error {
	// Wake-ups do not cross processes, so a second one on this file would miss messages.
	lock := flock.New(path + ".lock")
	if locked, err := lock.TryLock(); err != nil {
		return err
	} else if !locked {
		return fmt.Errorf("another node is using %s; stop it, or give this one its own --data folder", path)
	}
	db.closers = append(db.closers, lock.Unlock)

	createPrivate(path)
	pool, err := openFile(path, "rwc", "journal_mode(WAL)", "temp_store(MEMORY)", "secure_delete(ON)", "wal_autocheckpoint(8192)")
	if err != nil {
		return err
	}
	db.adopt(pool, 2+min(runtime.GOMAXPROCS(0), 16))
	db.bun = bun.NewDB(pool, sqlitedialect.New())
	conn, err := pool.Conn(ctx)
	if err != nil {
		return fmt.Errorf("cannot open %s: %w", path, err)
	}
	reads, writes := &prepared{source: pool}, &prepared{source: conn}
	db.closers = append(db.closers, conn.Close, writes.close)
	db.reads, db.cache = reads, newCache()
	db.writeSession = func(context.Context) (session, func(), error) { return writes, func() {}, nil }
	return nil
}

// openFile opens a SQLite file in the mode ro or rwc, with full sync.
func openFile(path, mode string, pragmas ...string) (*sql.DB, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	dsn := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: url.Values{
		"mode":    {mode},
		"_pragma": append([]string{"busy_timeout(10000)", "synchronous(FULL)", "fullfsync(ON)", "foreign_keys(ON)"}, pragmas...),
	}.Encode()}
	return sql.Open("sqlite", dsn.String())
}

// createPrivate makes a missing database file. It will hold the node's private key, and SQLite would make it readable by all.
func createPrivate(path string) {
	if file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o600); err == nil {
		_ = file.Close()
	}
}

func (db *DB) openPostgres(ctx context.Context, location string) error {
	config, err := pgx.ParseConfig(location)
	if err != nil {
		return fmt.Errorf("the database URL is not valid: %w", err)
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = 5 * time.Second
	}
	pool := stdlib.OpenDB(*config, stdlib.OptionAfterConnect(func(ctx context.Context, conn *pgx.Conn) error {
		// A server set to acknowledge before its log is on disk would break the node's promise.
		// A plan is kept, and a queue that was empty when it was made may have filled since: so none scans a table that has an index to use.
		_, err := conn.Exec(ctx, `SET enable_seqscan = off; SET jit = off;
			SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`)
		return err
	}))
	db.adopt(pool, postgresConnections)
	if err := pool.PingContext(ctx); err != nil {
		return fmt.Errorf("cannot reach PostgreSQL: %w", err)
	}
	db.bun, db.postgres, db.reads = bun.NewDB(pool, pgdialect.New()), true, pool
	db.writeSession = func(ctx context.Context) (session, func(), error) {
		conn, err := pool.Conn(ctx)
		return conn, func() { _ = conn.Close() }, err
	}
	return nil
}

func (db *DB) adopt(pool *sql.DB, connections int) {
	pool.SetMaxOpenConns(connections)
	pool.SetMaxIdleConns(connections)
	db.closers = append(db.closers, pool.Close)
}

// Shared reports whether other processes may be using the database too.
func (db *DB) Shared() bool { return db.postgres }

// Ping reports whether the database answers.
func (db *DB) Ping(ctx context.Context) error {
	_, err := Value[int](db.Read(ctx), `SELECT MAX(version) FROM migrations`)
	return err
}

// Close finishes the writes under way, refuses later ones and closes the database.
func (db *DB) Close() error {
	close(db.closing)
	db.writers.Wait()
	return db.disconnect()
}

func (db *DB) disconnect() (err error) {
	for i := len(db.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, db.closers[i]())
	}
	return err
}
