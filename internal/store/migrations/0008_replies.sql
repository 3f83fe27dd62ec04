-- Package relay. A message that expires has not failed if it was answered.
CREATE INDEX messages_replying ON messages (in_reply_to) WHERE in_reply_to <> '';
