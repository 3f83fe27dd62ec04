// Package did answers what a did:web identifier proves: its syntax, its document
// and the Ed25519 keys that may sign for it.
//
// Identifiers are parsed once into opaque values that are normalised and
// comparable, so two spellings of one identifier are equal.
package did
