// This file runs a CA's log on Boulder's own tile writer, and sends it to a mirror with Boulder's client.

package main

import (
	"context"
	"crypto/mldsa"
	"crypto/x509"
	"encoding/binary"
	"time"

	"github.com/letsencrypt/boulder/bs3/bs3test"
	"github.com/letsencrypt/boulder/core/reloid"
	"github.com/letsencrypt/boulder/mtpublisher"
	"github.com/letsencrypt/boulder/trees/checkpoint"
	"github.com/letsencrypt/boulder/trees/cosignature"
	"github.com/letsencrypt/boulder/trees/entry"
	"github.com/letsencrypt/boulder/trees/pubkey"
	"github.com/letsencrypt/boulder/trees/tiles"
	"golang.org/x/mod/sumdb/tlog"
)

func caKey(a args) *mldsa.PrivateKey {
	return must(mldsa.NewPrivateKey(mldsa.MLDSA44(), seed(a.Seed)))
}

// boulderKey gives the CA's public key in DER.
func boulderKey(a args) (any, error) {
	return x509.MarshalPKIXPublicKey(caKey(a).PublicKey())
}

// boulderSubmit grows the log to each of the sizes in turn, and submits each checkpoint with the same client. It then
// asks for a signature on the subtree. Every call has a new client, which knows nothing of the mirror, as after a
// restart. The client verifies all that the mirror signs.
func boulderSubmit(a args) (any, error) {
	ctx := context.Background()
	ca := must(cosignature.NewCosigner(must(reloid.FromString(a.Name)), a.Origin, caKey(a)))
	bucket, log := bs3test.New(), &tiles.Frontier{}
	key := must(mldsa.NewPublicKey(mldsa.MLDSA44(), a.MirrorKey))
	client := must(mtpublisher.NewMirrorClient(a.URL, a.URL, mtpublisher.NewSource(bucket, "log"), a.MirrorID, key, time.Minute))
	for _, size := range a.Sizes {
		for _, leaf := range a.Leaves[log.TreeSize():size] {
			must(log.AppendEntry(logEntry(leaf), &pubkey.MTCPublicKey{}))
		}
		check(log.Publish(ctx, bucket, "log"))
		head := &checkpoint.Checkpoint{Origin: a.Origin, Tree: tlog.Tree{N: size, Hash: log.RootHash()}}
		signed := must(head.SignedNote(must(ca.CosignCheckpoint(head.Tree, time.Now()))))
		if _, err := client.SubmitCheckpoint(ctx, head, signed); err != nil {
			return nil, err
		}
	}
	latest, line, err := client.LatestCheckpoint(ctx, a.Origin)
	if err != nil {
		return nil, err
	}
	bare, err := client.CosignSubtree(ctx, latest, line, int64(a.Start), int64(a.End), tlog.Hash(a.Hash))
	return object{"size": latest.Tree.N, "bare": bare}, err
}

func logEntry(leaf string) *entry.MTCLogEntry {
	bundle := append(binary.BigEndian.AppendUint16(nil, uint16(len(leaf))), leaf...)
	parsed, _, err := entry.NewBundleReader(bundle).ReadEntry()
	return must(parsed, err)
}
