package store

import (
	"database/sql/driver"
	"time"

	"waypost/internal/codec"
)

// JSON is a column that holds a value as JSON.
type JSON[T any] struct{ V T }

// Value implements driver.Valuer.
func (j JSON[T]) Value() (driver.Value, error) { return codec.Marshal(j.V) }

// Scan implements sql.Scanner.
func (j *JSON[T]) Scan(source any) error {
	if text, literal := source.(string); literal { // as SQLite keeps what a migration has written
		source = []byte(text)
	}
	if data, _ := source.([]byte); len(data) > 0 {
		return codec.Unmarshal(data, &j.V)
	}
	return nil
}

// Time is a stored moment: milliseconds since 1970, with zero for "never".
type Time int64

// Now returns the present moment.
func Now() Time { return At(time.Now()) }

// At returns the stored form of t.
func At(t time.Time) Time {
	if t.IsZero() {
		return 0
	}
	return Time(t.UnixMilli())
}

// Time returns t in UTC, or the zero time.
func (t Time) Time() time.Time {
	if t == 0 {
		return time.Time{}
	}
	return time.UnixMilli(int64(t)).UTC()
}

// Add returns the moment d after t.
func (t Time) Add(d time.Duration) Time { return t + Time(d.Milliseconds()) }

// Sub returns the time from u to t.
func (t Time) Sub(u Time) time.Duration { return time.Duration(t-u) * time.Millisecond }

// String returns t in RFC 3339 form with milliseconds, or "" for never.
func (t Time) String() string {
	if t == 0 {
		return ""
	}
	return t.Time().Format("2006-01-02T15:04:05.000Z")
}
