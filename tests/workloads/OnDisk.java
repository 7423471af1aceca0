import java.nio.file.Path;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.Statement;
import java.util.Random;
import org.apache.lucene.document.Document;
import org.apache.lucene.document.Field;
import org.apache.lucene.document.StoredField;
import org.apache.lucene.document.StringField;
import org.apache.lucene.index.DirectoryReader;
import org.apache.lucene.index.IndexWriter;
import org.apache.lucene.index.IndexWriterConfig;
import org.apache.lucene.index.Term;
import org.apache.lucene.search.IndexSearcher;
import org.apache.lucene.search.TermQuery;
import org.apache.lucene.store.FSDirectory;

/**
 * Looks up records in Lucene's index or H2's file: {@code OnDisk lucene|h2 DIR [make]}. There are about
 * 600 MiB of them. LIVE_MIB of those get all but one in a thousand of the lookups, and a unit is 100 lookups.
 */
public final class OnDisk {
    private static final int RECORDS = 150_000;
    private static final int RECORD_BYTES = 4096;

    private interface Lookup {
        byte[] find(int id) throws Exception;
    }

    private OnDisk() {}

    private static byte[] record(Random random) {
        byte[] bytes = new byte[RECORD_BYTES];
        random.nextBytes(bytes);
        return bytes;
    }

    private static Lookup lucene(Path dir, boolean makes) throws Exception {
        FSDirectory directory = FSDirectory.open(dir);
        if (makes) {
            try (IndexWriter writer = new IndexWriter(directory, new IndexWriterConfig().setRAMBufferSizeMB(256))) {
                Random random = new Random(1);
                for (int id = 0; id < RECORDS; id++) {
                    Document document = new Document();
                    document.add(new StringField("id", Integer.toString(id), Field.Store.NO));
                    document.add(new StoredField("body", record(random)));
                    writer.addDocument(document);
                }
            }
        }
        IndexSearcher searcher = new IndexSearcher(DirectoryReader.open(directory));
        return id -> {
            int found = searcher.search(new TermQuery(new Term("id", Integer.toString(id))), 1).scoreDocs[0].doc;
            return searcher.doc(found).getBinaryValue("body").bytes;
        };
    }

    private static Lookup h2(Path dir, boolean makes) throws Exception {
        String mode = makes ? "" : ";ACCESS_MODE_DATA=r";
        Connection db = DriverManager.getConnection("jdbc:h2:" + dir.resolve("records") + mode);
        if (makes) {
            try (Statement statement = db.createStatement()) {
                statement.execute("create table records(id int primary key, body varbinary)");
            }
            PreparedStatement insert = db.prepareStatement("insert into records values(?, ?)");
            Random random = new Random(1);
            for (int id = 0; id < RECORDS; id++) {
                insert.setInt(1, id);
                insert.setBytes(2, record(random));
                insert.execute();
            }
        }
        PreparedStatement query = db.prepareStatement("select body from records where id = ?");
        return id -> {
            query.setInt(1, id);
            try (ResultSet result = query.executeQuery()) {
                result.next();
                return result.getBytes(1);
            }
        };
    }

    public static void main(String[] arguments) throws Exception {
        Path dir = Path.of(arguments[1]);
        boolean makes = arguments.length > 2;
        Lookup lookup = arguments[0].equals("lucene") ? lucene(dir, makes) : h2(dir, makes);
        Random random = new Random(2);
        Protocol.serve("ready", (liveMib, units) -> {
            int hot = Math.min(RECORDS, liveMib * ((1 << 20) / RECORD_BYTES));
            long checksum = 0;
            for (int n = 0; n < units * 100; n++) {
                checksum += lookup.find(random.nextInt(random.nextInt(1000) == 0 ? RECORDS : hot))[0];
            }
            return checksum;
        });
    }
}
