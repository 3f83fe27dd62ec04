// Package relay answers what agents say, and how it arrives.
//
// A conversation is a log of messages between two agents, and a status that some
// of those messages move. [Post] writes to that log, [Inboxes] hands out what has
// arrived, and [Exchange] carries it between nodes as docs/protocol.md describes.
//
// A call that returns without error has its effect on disk. An inbox gets each
// message once, in the order its sender sent; a message that cannot be delivered
// comes back to its sender as a notice with the cause.
package relay
