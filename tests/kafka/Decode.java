import java.io.File;
import java.nio.charset.StandardCharsets;
import java.util.HexFormat;
import java.util.Scanner;
import org.apache.avro.Schema;
import org.apache.avro.generic.GenericData;
import org.apache.avro.generic.GenericDatumReader;
import org.apache.avro.io.DecoderFactory;
import org.apache.avro.message.BinaryMessageDecoder;

/** Reads lines of "schema file, tab, message in hex", and prints each message as JSON. */
public class Decode {
    public static void main(String[] arguments) throws Exception {
        var lines = new Scanner(System.in, StandardCharsets.UTF_8);
        while (lines.hasNextLine()) {
            String[] cells = lines.nextLine().split("\t");
            Schema schema = new Schema.Parser().parse(new File(cells[0]));
            byte[] message = HexFormat.of().parseHex(cells[1]);
            Object record = message[0] == (byte) 0xC3
                ? new BinaryMessageDecoder<>(GenericData.get(), schema).decode(message)
                : new GenericDatumReader<>(schema).read(null, DecoderFactory.get().binaryDecoder(message, null));
            System.out.write((record + "\n").getBytes(StandardCharsets.UTF_8));
        }
        System.out.flush();
    }
}
