package main

import (
	"crypto/mldsa"
	"io"
	"net"
	"os"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"
)

// agentServe runs Go's ssh-agent with one ML-DSA-44 key. It replies at once, and serves the Unix socket at a.File
// until standard input ends.
func agentServe(a args) (any, error) {
	key := must(mldsa.NewPrivateKey(mldsa.MLDSA44(), seed(a.Seed)))
	keyring := agent.NewKeyring()
	check(keyring.Add(agent.AddedKey{PrivateKey: key}))
	listener := must(net.Listen("unix", a.File))
	defer listener.Close()
	go func() {
		for {
			connection, err := listener.Accept()
			if err != nil {
				return
			}
			go agent.ServeAgent(keyring, connection)
		}
	}()
	reply(object{"fingerprint": ssh.FingerprintSHA256(must(ssh.NewPublicKey(key.PublicKey())))}, nil)
	return io.Copy(io.Discard, os.Stdin)
}
