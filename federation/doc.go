// Package federation answers who is who, and who is let in.
//
// A [Registry] knows the node's organisations and agents, publishes their
// identities and looks up those of other nodes. An [Authenticator] turns any
// credential into a [Principal]. A [Gate] holds remote senders as shadow agents
// until each organisation that they write to has approved them.
//
// Nothing about a stranger is stored until its signature has verified, and a
// handle is believed only when WebFinger and the DID document name each other.
package federation
