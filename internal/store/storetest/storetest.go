// Package storetest gives tests a fresh database on each engine.
package storetest

import (
	"context"
	"crypto/rand"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"waypost/internal/store"
)

const postgresVariable = "WAYPOST_TEST_POSTGRES"

// Missing skips a test for want of something besides Go, or fails it in CI.
func Missing(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}

// An Engine returns the location of a new, empty database that lasts as long as the test.
type Engine func(testing.TB) string

// SQLite is an Engine.
func SQLite(t testing.TB) string { return filepath.Join(t.TempDir(), "waypost.db") }

// Postgres is an Engine. Each database is a schema on the server that WAYPOST_TEST_POSTGRES names.
func Postgres(t testing.TB) string {
	t.Helper()
	server := os.Getenv(postgresVariable)
	if server == "" {
		Missing(t, "needs PostgreSQL: set "+postgresVariable+" to a postgres:// URL")
	}
	location, err := url.Parse(server)
	if err != nil {
		t.Fatal(err)
	}
	run := func(statement string) {
		ctx := context.Background()
		conn, err := pgx.Connect(ctx, server)
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close(ctx)
		if _, err := conn.Exec(ctx, statement); err != nil {
			t.Fatal(err)
		}
	}
	schema := "test_" + strings.ToLower(rand.Text())
	run("CREATE SCHEMA " + schema)
	t.Cleanup(func() { run("DROP SCHEMA " + schema + " CASCADE") })
	query := location.Query()
	query.Set("search_path", schema)
	location.RawQuery = query.Encode()
	return location.String()
}

// Each runs a test once on each engine, in parallel.
func Each(t *testing.T, test func(*testing.T, Engine)) {
	t.Parallel()
	for name, engine := range map[string]Engine{"sqlite": SQLite, "postgres": Postgres} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, engine)
		})
	}
}

// Open opens a database until the test ends.
func Open(t testing.TB, location string) *store.DB {
	t.Helper()
	db, err := store.Open(t.Context(), location)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := db.Close(); err != nil {
			t.Error(err)
		}
	})
	return db
}
